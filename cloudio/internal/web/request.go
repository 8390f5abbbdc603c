package web

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"

	"github.com/fmsrfs/fmsrfs/cloudio/internal/lend"
)

// From this size on, an upload asks first. A server that refuses one in mid-flow
// resets the connection, and its reason, such as an expired token, is lost.
const askFirstSize = 1 << 20

// Request is a request yet to be addressed and authorised. It can be sent twice.
type Request struct {
	Method string
	Query  url.Values
	Header http.Header
	Body   []byte
}

// RangeRequest asks for length bytes from offset on.
func RangeRequest(offset int64, length int) Request {
	last := uint64(offset) + uint64(max(length, 1)) - 1 // HTTP has no empty range

	return Request{Method: http.MethodGet, Header: http.Header{"Range": {fmt.Sprintf("bytes=%d-%d", offset, last)}}}
}

// Send makes the request, after authorize has added its credentials. The body is
// not read once Send has returned.
func (t *Transport) Send(ctx context.Context, target url.URL, r Request, authorize func(*http.Request)) (*http.Response, error) {
	target.RawQuery = r.Query.Encode()

	request, err := http.NewRequestWithContext(ctx, r.Method, target.String(), nil)
	if err != nil {
		return nil, err
	}
	if r.Header != nil {
		request.Header = r.Header.Clone()
	}

	if len(r.Body) > 0 {
		loan := lend.New(r.Body)
		defer loan.Recall()

		request.ContentLength = int64(len(r.Body))
		request.Body = io.NopCloser(loan.Reader())
		request.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(loan.Reader()), nil }
	}

	// Afterwards, since a proxy may drop this header and so break a signature.
	authorize(request)
	if len(r.Body) >= askFirstSize {
		request.Header.Set("Expect", "100-continue")
	}

	return t.RoundTrip(request)
}

// ParseEndpoint parses the address of a service. Its error does not quote the
// text, which may hold a password.
func ParseEndpoint(what, text string) (*url.URL, error) {
	endpoint, err := url.Parse(text)
	if err != nil || (endpoint.Scheme != "http" && endpoint.Scheme != "https") ||
		endpoint.Hostname() == "" || endpoint.User != nil || endpoint.RawQuery != "" || endpoint.Fragment != "" {
		return nil, fmt.Errorf("%s must look like https://HOST[:PORT][/PATH]", what)
	}

	return endpoint, nil
}
