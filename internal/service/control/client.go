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

	encoder, h := gob.NewEncoder(conn), header{Method: string(m), Progress: progress.Wanted(ctx)}
	if err := errors.Join(encoder.Encode(h), encoder.Encode(request)); err != nil && !isHangUp(err) {
		return result, fmt.Errorf("send the %s request: %w", m, err)
	}

	decoder := gob.NewDecoder(conn)

	last, err := follow(ctx, decoder, log)
	if err == nil && last.Accepted {
		err = decoder.Decode(&result)
	}

	switch {
	case ctx.Err() != nil && (err != nil || last.Failure != nil):
		return result, context.Cause(ctx)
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

// follow passes events on until the last, which it returns with Accepted set if
// an earlier one had it.
func follow(ctx context.Context, decoder *gob.Decoder, log logrus.FieldLogger) (event, error) {
	accepted := false

	for {
		var e event

		err := decoder.Decode(&e)
		accepted = accepted || e.Accepted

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
