package web

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/flow"
)

const (
	// After an upload's last byte the server must replicate and sync. That does not
	// show, so that wait is this many times longer.
	commitPatience = 4
)

// watchdog cancels one request when it makes no progress.
type watchdog struct {
	ctx    context.Context // of the request
	limit  time.Duration
	cancel context.CancelFunc
	timer  *time.Timer
	fired  atomic.Bool

	// Once the answer has begun, the timer is no longer the upload's to reset.
	mu        sync.Mutex
	hasAnswer bool
	allRead   bool // of the upload
}

func newWatchdog(ctx context.Context, limit time.Duration, cancel context.CancelFunc) *watchdog {
	dog := &watchdog{ctx: ctx, limit: limit, cancel: cancel}
	dog.timer = time.AfterFunc(limit, func() {
		dog.fired.Store(true)
		cancel()
	})

	return dog
}

func (d *watchdog) explain(err error) error {
	if d.fired.Load() {
		return fmt.Errorf("the server made no progress for %v", d.limit)
	}

	return err
}

func (d *watchdog) answered() {
	d.mu.Lock()
	defer d.mu.Unlock()

	d.hasAnswer = true
	d.timer.Stop()
}

// extend is for an upload that has made progress.
func (d *watchdog) extend(allRead bool) {
	d.mu.Lock()
	defer d.mu.Unlock()

	switch d.allRead = d.allRead || allRead; {
	case d.hasAnswer:
	case d.allRead:
		d.timer.Reset(commitPatience * d.limit)
	default:
		d.timer.Reset(d.limit)
	}
}

func (d *watchdog) watchUpload(request *http.Request) {
	if request.Body == nil || request.Body == http.NoBody {
		return
	}
	request.Body = &upload{ReadCloser: request.Body, dog: d}

	if again := request.GetBody; again != nil {
		request.GetBody = func() (io.ReadCloser, error) {
			body, err := again()

			return &upload{ReadCloser: body, dog: d}, err
		}
	}
}

// upload takes each read as a sign that the part before it was sent.
type upload struct {
	io.ReadCloser
	dog *watchdog
}

func (u *upload) Read(p []byte) (int, error) {
	n, err := flow.Reader(u.dog.ctx, u.ReadCloser).Read(p)
	u.dog.extend(errors.Is(err, io.EOF))

	return n, err
}

// download counts only the time spent in Read: a slow reader is not a stall.
type download struct {
	body     io.ReadCloser
	dog      *watchdog
	waited   time.Duration
	received int
}

func (d *download) Read(p []byte) (int, error) {
	start := time.Now()

	d.dog.timer.Reset(d.dog.limit - d.waited)
	n, err := d.body.Read(p[:flow.Step(d.dog.ctx, len(p))])
	d.dog.timer.Stop()

	d.waited += time.Since(start)
	flow.Moved(d.dog.ctx, n)

	if d.received += n; d.received >= flow.MinProgress {
		d.waited, d.received = 0, 0
	}

	if err != nil && !errors.Is(err, io.EOF) {
		err = d.dog.explain(err)
	}

	return n, err
}

func (d *download) Close() error {
	defer d.dog.cancel()

	return d.body.Close()
}
