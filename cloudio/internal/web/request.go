package web

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
)

const rangeFormat = "bytes=%d-%d"

// Request is a request yet to be addressed and authorised. It can be sent twice.
type Request struct {
	Method string
	Query  url.Values
	Header http.Header
}

// Range is the header that asks for length bytes from offset on.
func Range(offset int64, length int) string {
	last := uint64(offset) + uint64(max(length, 1)) - 1 // HTTP has no empty range

	return fmt.Sprintf(rangeFormat, offset, last)
}

// RangeRequest asks for length bytes from offset on.
func RangeRequest(offset int64, length int) Request {
	return Request{Method: http.MethodGet, Header: http.Header{"Range": {Range(offset, length)}}}
}

// Send makes the request, after authorize has added its credentials.
func (t *Transport) Send(ctx context.Context, target url.URL, r Request, authorize func(*http.Request)) (*http.Response, error) {
	target.RawQuery = r.Query.Encode()

	request, err := http.NewRequestWithContext(ctx, r.Method, target.String(), nil)
	if err != nil {
		return nil, err
	}
	if r.Header != nil {
		request.Header = r.Header.Clone()
	}

	authorize(request)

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
