package daemon

import (
	"context"
	"errors"
	"os"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/service/control"
)

const attendMethod = "attend"

// attendOperation keeps a daemon running for as long as the call lasts.
var attendOperation = newListing(attendMethod, (*host).attend)

// Serve runs the home's daemon without a mount, calls ready, and returns when stop ends. If
// the home has a daemon, it keeps that one running instead. The request names no directory.
func Serve(stop, hurry context.Context, c Client, request MountRequest, ready func(MountResult)) error {
	announce := func(result MountResult) {
		ready(result)
		notifyReady()
	}

	var own *Daemon
	result, err := retry(stop, c, func() (result MountResult, err error) {
		if own, result, err = start(stop, c, request); !errors.Is(err, archive.ErrBusy) {
			return result, err
		}

		guest := c
		guest.onlyAsGuest = true
		if err = attendOperation.Each(stop, guest, request, announce, func(error) {}); errors.Is(err, control.ErrBroken) {
			err = control.ErrRetry
		}
		return result, err
	})

	switch {
	case own != nil:
		announce(result)
		return own.run(stop, hurry)
	case stop.Err() != nil:
		return nil
	default:
		return err
	}
}

func (h *host) attend(ctx context.Context, request MountRequest, ready func(MountResult) error) error {
	if h.daemon == nil {
		return control.ErrRetry
	}

	page, leave, err := h.daemon.mounts.attend(request.Listen)
	if err != nil {
		return err
	}
	defer leave()

	if err := ready(MountResult{PID: os.Getpid(), HealthURL: page}); err != nil {
		return err
	}
	<-ctx.Done()
	return ctx.Err()
}

// attend keeps the set from becoming empty until leave is called, and serves a health page if
// given an address.
func (s *mountSet) attend(listen string) (pageURL string, leave func(), err error) {
	s.changing.Lock()
	defer s.changing.Unlock()

	if s.isLeaving("") {
		return "", nil, control.ErrRetry
	}

	m := new(mount)
	if pageURL, err = m.openPage(listen, s.archive); err != nil {
		return "", nil, err
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	s.attendants++

	return pageURL, func() {
		s.changing.Lock()
		defer s.changing.Unlock()
		m.closePage()

		s.mu.Lock()
		defer s.mu.Unlock()
		s.attendants--
		s.closeIfEmpty()
	}, nil
}

func (s *mountSet) isAttended() bool {
	s.mu.Lock()
	defer s.mu.Unlock()

	return s.attendants > 0 && !s.ending
}
