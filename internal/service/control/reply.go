package control

import (
	"encoding/gob"
	"io"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/progress"
)

const (
	progressInterval = 100 * time.Millisecond
	queuedEvents     = 256
)

// reply is the server's half of one call. Between accept and finish, one
// goroutine writes, so that a slow client holds up nothing else.
type reply struct {
	encoder  *gob.Encoder
	queue    chan event
	throttle *progress.Throttle // nil unless the call was accepted
	flushed  chan struct{}
	stream   *stream // nil for a call without any
}

func newReply(conn io.Writer) *reply {
	return &reply{encoder: gob.NewEncoder(conn), queue: make(chan event, queuedEvents), flushed: make(chan struct{})}
}

// accept starts the reply.
func (r *reply) accept() {
	r.throttle = progress.NewThrottle(progressInterval, func(u progress.Update) { r.post(event{Progress: &u}) })

	go func() {
		defer close(r.flushed)

		// A failed write needs no handling: the client's absence cancels the call.
		for e := (event{Accepted: true}); !e.Done; e = <-r.queue {
			_ = r.encoder.Encode(e)
		}
	}()
}

// post drops an event if the client is far behind.
func (r *reply) post(e event) {
	select {
	case r.queue <- e:
	default:
	}
}

// finish sends what is queued, and then the outcome.
func (r *reply) finish(err error) {
	if r.throttle != nil {
		r.throttle.Stop()
		r.queue <- event{Done: true}
		<-r.flushed
	}

	_ = r.encoder.Encode(event{Done: true, Failure: newFailure(err)})
}
