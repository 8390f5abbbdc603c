package web

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/fmsrfs/fmsrfs/internal/base/flow"
)

// From this size on, an upload asks first. A server that refuses one in mid-flow
// resets the connection, and its reason, such as an expired token, is lost.
const askFirstSize = 1 << 20

var errNoBytes = errors.New("the object ends before the range")

// Guard is the http.RoundTripper under one call of a client library. The library
// gets only answers that passed Check: a bounded and complete document, or just
// the range that it asked for.
type Guard struct {
	Send func(*http.Request) (*http.Response, error)

	// Check judges an answer. The document is the body of a success, unless that
	// is an object's content.
	Check func(request *http.Request, response *http.Response, document []byte) error

	fail context.CancelCauseFunc
}

// Run makes the call. The first failure ends its context, so the library neither
// retries nor backs off, and comes back in place of the library's account of it.
func (g *Guard) Run(ctx context.Context, call func(context.Context) error) error {
	ctx, g.fail = context.WithCancelCause(ctx)
	defer g.fail(nil)

	err := call(ctx)
	if ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	if errors.Is(err, errNoBytes) {
		return nil
	}

	return err
}

// RoundTrip may be used only during Run.
func (g *Guard) RoundTrip(request *http.Request) (*http.Response, error) {
	request = request.Clone(request.Context())
	if request.ContentLength == 0 {
		request.Body = nil // or it would be sent in chunks
	}

	// After signing, since a proxy may drop this header.
	request.Header.Del("Expect")
	if request.ContentLength >= askFirstSize {
		request.Header.Set("Expect", "100-continue")
	}

	flow.Count(request.Context(), 1)
	response, err := g.Send(request)
	if err == nil {
		response, err = g.admit(request, *response)
	}
	if err != nil {
		g.fail(err)

		return nil, err
	}

	return response, nil
}

func (g *Guard) admit(request *http.Request, response http.Response) (_ *http.Response, err error) {
	if span := request.Header.Get("Range"); span != "" && HasRange(&response) {
		if err = g.Check(request, &response, nil); err != nil {
			Discard(&response)

			return nil, err
		}

		if strings.Contains(span, ",") {
			return &response, nil // the caller of several ranges checks each
		}
		return narrow(&response, span)
	}

	original := response
	defer Discard(&original)

	var document []byte
	if response.StatusCode < http.StatusMultipleChoices {
		if document, err = ReadDocument(&response); err != nil {
			return nil, err
		}
		response.Body = io.NopCloser(bytes.NewReader(document))
	}

	return &response, g.Check(request, &response, document)
}

// narrow makes the answer begin at the span, and state how much of it exists.
func narrow(response *http.Response, span string) (*http.Response, error) {
	var first, last uint64
	var count int64

	_, err := fmt.Sscanf(span, rangeFormat, &first, &last)
	if err == nil {
		count, err = seekRange(response, int64(first), int64(last-first+1))
	}
	if err == nil && count == 0 {
		err = errNoBytes
	}
	if err != nil {
		Discard(response)

		return nil, err
	}

	narrowed := *response
	narrowed.ContentLength, narrowed.Body = count, content{response}
	narrowed.Header.Set("Content-Length", strconv.FormatInt(count, 10))

	return &narrowed, nil
}

// content keeps its connection when it is closed, if it can.
type content struct {
	response *http.Response
}

func (c content) Read(p []byte) (int, error) { return c.response.Body.Read(p) }

func (c content) Close() error {
	Discard(c.response)

	return nil
}
