// Package daemon decides which process has a home open, and runs operations in
// that process: a mount's daemon if there is one, and otherwise a command. It
// owns the life of the mounts, and knows nothing of flags or printing.
//
// Only one process can hold a home's lock. Whoever holds it for long serves the
// home's socket. A command tries the socket, then the lock, and goes round again
// if it lost a race or its server left. That is safe because an operation can
// be cancelled and started again, unless it has begun a stream.
package daemon

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/service/control"
)

const (
	firstPause   = 5 * time.Millisecond
	longestPause = 200 * time.Millisecond

	// patience is how long a command waits for the home before it says so.
	patience = 5 * time.Second

	// guestGrace is the least time that other commands' operations get to finish
	// in a process that wants to leave.
	guestGrace = 5 * time.Second
)

// Client is one command's access to a home.
type Client struct {
	Home string // absolute
	Log  *logrus.Logger
	// Finished, if set, hears of the end of an operation in this process, which may then go on
	// to serve others.
	Finished func(error)

	onlyAsGuest bool
}

// Operation is something that a command does to an archive.
type Operation[Request, Result any] struct {
	method control.Method[Request, Result]
	run    func(*host, context.Context, Request) (Result, error)

	// brief is set if others had better wait for the home than be served.
	brief bool
	// once is set if a second run would do something else, such as delete another snapshot.
	once bool
}

// Run performs the operation in the process that has the home open, or else in
// this one. A result can come together with an error.
func (o Operation[Request, Result]) Run(ctx context.Context, c Client, request Request) (Result, error) {
	if o.once {
		ctx = control.Once(ctx)
	}

	return retry(ctx, c, func() (Result, error) {
		result, err := call(ctx, c, o.method, request)
		if errors.Is(err, control.ErrNoServer) && c.onlyAsGuest {
			return result, control.ErrBroken
		} else if errors.Is(err, control.ErrNoServer) {
			return o.runHere(ctx, c, request)
		}

		return result, err
	})
}

func (o Operation[Request, Result]) runHere(ctx context.Context, c Client, request Request) (Result, error) {
	h, err := openHost(ctx, c, archive.Options{})
	if err != nil {
		var none Result
		return none, err
	}

	if !o.brief {
		if err := h.server.Listen(c.Home); err != nil {
			c.Log.Warnf("other commands will wait for this one: %v", err)
		}
	}

	started := time.Now()
	result, err := o.run(h, ctx, request)
	if c.Finished != nil {
		c.Finished(err)
	}
	h.server.AwaitStreams(ctx)

	// A guest that is sent away loses at most the time since we started. Waiting
	// that long again bounds both its loss and our delay.
	grace, cancel := context.WithTimeout(ctx, max(time.Since(started), guestGrace))
	defer cancel()

	// A damaged index fails both, in the same words.
	if closeErr := h.close(grace); closeErr != nil && (err == nil || !strings.Contains(err.Error(), closeErr.Error())) {
		err = errors.Join(err, closeErr)
	}
	return result, err
}

func (o Operation[Request, Result]) serve(h *host) {
	o.method.Handle(h.server, func(ctx context.Context, request Request) (Result, error) {
		return o.run(h, ctx, request)
	})
}

// call makes one attempt through the home's socket.
func call[Request, Result any](ctx context.Context, c Client, method control.Method[Request, Result], request Request) (Result, error) {
	conn, err := control.Dial(c.Home)
	if err != nil {
		var none Result
		return none, err
	}

	return method.Call(ctx, conn, c.Log, request)
}

// retry repeats an attempt for as long as another process is in its way.
func retry[Result any](ctx context.Context, c Client, attempt func() (Result, error)) (Result, error) {
	var waited time.Duration

	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		result, err := attempt()
		if !errors.Is(err, control.ErrRetry) && !errors.Is(err, archive.ErrBusy) {
			return result, err
		}

		if waited < patience && waited+pause >= patience {
			c.Log.Warnf("waiting for another fmsrfs process to finish with %s; Ctrl-C stops waiting", c.Home)
		}
		waited += pause

		select {
		case <-time.After(pause):
		case <-ctx.Done():
			var none Result
			return none, context.Cause(ctx)
		}
	}
}
