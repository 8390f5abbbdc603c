package agent

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"
	"unicode"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/flow"
)

const (
	// stallLimit is how long either side waits for a step of a transfer.
	stallLimit = 30 * time.Second
	stepSize   = 128 << 10
	// storeRate is the least speed, in bytes a second, at which an agent is
	// expected to work with its own store before it answers.
	storeRate = 256 << 10

	briefReply = 64 << 10
)

var (
	errStalled    = errors.New("the agent stalled")
	errNoSuchCall = errors.New("HTTP 404, which is not an agent's answer")
)

// A call is one request to an agent.
type call struct {
	method, path string
	// message is a small body that the call owns. An upload is the caller's
	// buffer, which is not touched once the call has returned.
	message, upload []byte
	// work is how many bytes the agent moves before it answers.
	work int
	// brief calls move little, and share one connection.
	brief bool
	// exclusive uploads replace no object.
	exclusive bool
}

// A reply is the body of a successful call. It fails if the agent stalls.
type reply struct {
	response *http.Response
	ctx      context.Context
	cancel   context.CancelCauseFunc
	watchdog *time.Timer
	limit    time.Duration
}

func (r *reply) Read(p []byte) (int, error) {
	r.watchdog.Reset(r.limit)
	n, err := r.response.Body.Read(p[:flow.Step(r.ctx, len(p))])
	r.watchdog.Stop() // the time between reads is the caller's
	flow.Moved(r.ctx, n)

	return n, r.explain(err)
}

func (r *reply) explain(err error) error {
	if err != nil && r.ctx.Err() != nil {
		return context.Cause(r.ctx)
	}

	return err
}

func (r *reply) close() {
	r.watchdog.Stop()

	if r.response != nil {
		r.response.Body.Close()
	}

	r.cancel(nil)
}

// send returns the reply, for the caller to close, or the agent's error.
func (c *Client) send(ctx context.Context, call call) (*reply, error) {
	r := &reply{limit: c.stallLimit}
	r.ctx, r.cancel = context.WithCancelCause(ctx)

	thinking := c.stallLimit + time.Duration(call.work/storeRate)*time.Second
	r.watchdog = time.AfterFunc(thinking, func() { r.cancel(errStalled) })

	err := c.roundTrip(r, call, func() { r.watchdog.Reset(thinking) })
	if err == nil {
		flow.Alive(ctx)
	}
	if err == nil && r.response.StatusCode != http.StatusOK {
		err = r.failure()
	}

	if err != nil {
		r.close()
		return nil, err
	}

	return r, nil
}

func (c *Client) roundTrip(r *reply, call call, progress func()) error {
	ctx := r.ctx
	if len(call.upload) > stepSize {
		var stop func()
		ctx, stop = flow.WatchAcks(ctx, progress)
		defer stop()
	}

	request, err := http.NewRequestWithContext(ctx, call.method, "https://"+c.endpoint.Address+call.path, bytes.NewReader(call.message))
	if err != nil {
		return err
	}

	// Every call may be repeated, as the transport does on a connection that had
	// died. Neither empty header is sent.
	request.Header = http.Header{"Authorization": {c.authorization}, "Idempotency-Key": nil, "User-Agent": {""}}

	if call.exclusive {
		request.Header.Set("If-None-Match", "*")
	}

	if len(call.upload) > 0 {
		defer lend(request, call.upload, progress)()
	}

	transport := c.transport
	if call.brief {
		transport = c.shared
	}

	r.response, err = transport.RoundTrip(request)
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted || errors.Is(err, errWrongPin) {
		return &remoteError{cloudio.ErrDenied, err.Error()}
	}

	return r.explain(err)
}

// lend makes data the request's body until recall returns. The transport may go
// on reading a body after it has failed; a pipe can be taken away from it.
func lend(request *http.Request, data []byte, progress func()) (recall func()) {
	reader, writer := io.Pipe()
	request.Body, request.GetBody, request.ContentLength = reader, nil, int64(len(data))

	// A refusal in mid-flow would reset the connection, and lose its reason.
	if len(data) > stepSize {
		request.Header.Set("Expect", "100-continue")
	}

	done := make(chan struct{})

	go func() {
		defer close(done)
		defer writer.Close()

		for len(data) > 0 {
			n, err := writer.Write(data[:flow.Step(request.Context(), min(len(data), stepSize))])
			if err != nil {
				return
			}

			data = data[n:]
			flow.Moved(request.Context(), n)

			progress()
		}
	}()

	return func() {
		select {
		case <-done:
		default:
			writer.Close()
			<-done
		}
	}
}

// remoteError is a failure of a known kind, in the agent's words.
type remoteError struct {
	kind    error
	message string
}

func (e *remoteError) Error() string { return e.message }
func (e *remoteError) Unwrap() error { return e.kind }

func (r *reply) failure() error {
	for _, known := range kinds {
		if r.response.StatusCode == known.status && r.response.Header.Get(errorHeader) == known.err.Error() {
			message, _ := io.ReadAll(io.LimitReader(r, maxMessage)) // the kind stands without it
			return &remoteError{known.err, strings.TrimPrefix(string(message), known.err.Error()+": ")}
		}
	}

	if r.response.StatusCode == http.StatusNotFound {
		return errNoSuchCall
	}

	message := fmt.Sprintf("HTTP %d, which is not an agent's answer", r.response.StatusCode)
	return &remoteError{flow.IfBusy(r.response, cloudio.ErrUnreachable), message}
}

// fill reads a whole reply of at most len(buf) bytes.
func (c *Client) fill(ctx context.Context, call call, buf []byte) (int, error) {
	call.brief = len(call.upload) == 0 && len(buf) <= briefReply

	r, err := c.send(ctx, call)
	if err != nil {
		return 0, err
	}
	defer r.close()

	size := r.response.ContentLength
	if size < 0 || size > int64(len(buf)) {
		return 0, fmt.Errorf("an answer of %d bytes where at most %d were expected", size, len(buf))
	}

	return io.ReadFull(r, buf[:size])
}

// fillExactly reads a reply of just len(buf) bytes.
func (c *Client) fillExactly(ctx context.Context, call call, buf []byte) (int, error) {
	n, err := c.fill(ctx, call, buf)
	if err == nil && n != len(buf) {
		err = fmt.Errorf("an answer of %d bytes where %d were expected", n, len(buf))
	}

	return n, err
}

// describe turns a cause, which may be nil, into a Store's error.
func (c *Client) describe(ctx context.Context, op, name string, cause error) error {
	if cause == nil {
		return nil
	}

	if err := ctx.Err(); err != nil {
		return err
	}

	// The agent chose part of the text, and it will reach a terminal.
	words := strings.FieldsFunc(cause.Error(), func(r rune) bool { return r == ' ' || !unicode.IsPrint(r) })
	kind, _ := kindOf(cause)
	if busy, ok := errors.AsType[*flow.Busy](cause); ok {
		kind = busy
	}

	return &cloudio.Error{Op: op, Place: "fmsr://" + c.endpoint.Address + "/" + name, Kind: kind, Cause: errors.New(strings.Join(words, " "))}
}
