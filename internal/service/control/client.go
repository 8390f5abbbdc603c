package control

import (
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/fmsrfs/fmsrfs/internal/base/progress"
)

// stopTimeout is how long a cancelled call waits to hear that it has stopped.
const stopTimeout = 10 * time.Second

// Call makes one call and closes the connection. The server's progress goes to
// ctx and its warnings to log. A result can come together with an error.
func (m Method[Request, Result]) Call(ctx context.Context, conn *net.UnixConn, log logrus.FieldLogger, request Request) (Result, error) {
	defer conn.Close()

	defer context.AfterFunc(ctx, func() {
		_ = conn.CloseWrite()
		_ = conn.SetDeadline(time.Now().Add(stopTimeout))
	})()

	var result Result

	streams := StreamsOf(ctx)
	encoder, h := gob.NewEncoder(conn), header{Method: string(m), Progress: progress.Wanted(ctx), In: streams.In != nil, Out: streams.Out != nil}
	if err := errors.Join(encoder.Encode(h), encoder.Encode(request)); err != nil && !isHangUp(err) {
		return result, fmt.Errorf("send the %s request: %w", m, err)
	}

	decoder := gob.NewDecoder(conn)

	var (
		begun    bool
		outError error
	)
	last, err := follow(ctx, decoder, log, func(e event) error {
		if e.Accepted && h.In {
			begun = true
			go sendInput(conn, encoder, streams.In)
		} else if e.Data != nil {
			begun = true
			_, outError = streams.Out.Write(e.Data)
		}
		return outError
	})
	if err == nil && last.Accepted {
		err = decoder.Decode(&result)
	}

	left := isHangUp(err) || (last.Failure != nil && errors.Is(last.Failure, ErrRetry))

	switch {
	case ctx.Err() != nil && (err != nil || last.Failure != nil):
		return result, context.Cause(ctx)
	case outError != nil:
		return result, outError
	case left && begun:
		return result, ErrBroken
	case left && last.Accepted && ctx.Value(onceKey{}) != nil:
		return result, errUnsure
	case isHangUp(err):
		if last.Accepted {
			log.Warn("the process that was doing the work has died")
		}

		return result, ErrRetry
	case err != nil:
		return result, fmt.Errorf("%w: %w", errOtherVersion, err)
	case last.Failure != nil:
		return result, last.Failure
	default:
		return result, nil
	}
}

var errUnsure = errors.New("the process that was doing the work has left; look whether it was done before you run the command again")

type onceKey struct{}

// Once returns a context whose call must not be repeated if it may have been carried out.
func Once(ctx context.Context) context.Context { return context.WithValue(ctx, onceKey{}, true) }

// follow passes events on until the last, which it returns with Accepted set if
// an earlier one had it.
func follow(ctx context.Context, decoder *gob.Decoder, log logrus.FieldLogger, stream func(event) error) (event, error) {
	accepted := false

	for {
		var e event

		err := decoder.Decode(&e)
		if accepted = accepted || e.Accepted; err == nil {
			err = stream(e)
		}

		switch {
		case err != nil || e.Done:
			e.Accepted = accepted
			return e, err
		case e.Progress != nil:
			progress.Report(ctx, *e.Progress)
		case e.Warning != "":
			log.Warn(e.Warning)
		}
	}
}

func isHangUp(err error) bool {
	var network *net.OpError

	return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.As(err, &network)
}

// AwaitExit returns when the server's process ends. A connection on which no call
// is made stays open for exactly that long.
func AwaitExit(ctx context.Context, idle *net.UnixConn) error {
	defer context.AfterFunc(ctx, func() { _ = idle.Close() })()

	_, _ = io.Copy(io.Discard, idle)

	return context.Cause(ctx)
}
