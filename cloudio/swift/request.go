package swift

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"time"

	ncw "github.com/ncw/swift/v2"

	"github.com/fmsrfs/fmsrfs/cloudio/internal/report"
	"github.com/fmsrfs/fmsrfs/cloudio/internal/web"
)

// The transport judges stalls. The library's own time-outs must never fire: they
// return while a goroutine still writes to the caller's buffer.
const never = 100 * 365 * 24 * time.Hour

var errNotSwift = errors.New("the answer does not come from Swift; is a proxy or a login page in the way?")

// operation is one request, made through the library.
type operation func(context.Context, *ncw.Connection) error

// call runs op. If the token has expired, it logs in again and repeats op.
func (s *store) call(ctx context.Context, op operation) error {
	var stale *session

	for {
		current, err := s.sessions.get(ctx, stale)
		if err != nil {
			return err
		}

		outcome, err := s.callAs(ctx, current, op)
		if stale != nil || !s.hasExpired(ctx, current, outcome) {
			return err
		}
		stale = current
	}
}

// outcome is what a request tells about its token.
type outcome struct {
	upload bool
	status int // zero if no answer came
}

func (s *store) callAs(ctx context.Context, current *session, op operation) (seen outcome, err error) {
	guard := &web.Guard{Check: check, Send: func(request *http.Request) (*http.Response, error) {
		seen.upload = request.ContentLength > 0
		response, err := s.transport.RoundTrip(request)
		if err == nil {
			seen.status = response.StatusCode
		}

		return response, err
	}}

	// It has no credentials: the library's own renewal holds a lock that no context
	// interrupts, and would present a refused password again and again.
	connection := &ncw.Connection{
		StorageUrl: current.storage, AuthToken: current.token,
		Transport: guard, Retries: -1, ConnectTimeout: never, Timeout: never,
	}
	err = guard.Run(ctx, func(ctx context.Context) error { return op(ctx, connection) })

	return seen, err
}

func (s *store) hasExpired(ctx context.Context, current *session, seen outcome) bool {
	// Swift refuses an upload by hanging up, which can hide its 401 from us or
	// from a proxy. Every later upload would fail alike, so ask without a body.
	if seen.upload && (seen.status == 0 || seen.status == http.StatusBadGateway) {
		seen, _ = s.callAs(ctx, current, s.glance)
	}

	return seen.status == http.StatusUnauthorized
}

// glance is the cheapest request about a container. It is no HEAD, because Swift
// can answer one with a body, which spoils the connection.
func (s *store) glance(ctx context.Context, c *ncw.Connection) error {
	_, err := c.Objects(ctx, s.container, &ncw.ObjectsOpts{Limit: 1})

	return err
}

// check is stricter than the library, which takes any 2xx for success and any 404
// for a missing object.
func check(request *http.Request, response *http.Response, document []byte) error {
	switch {
	case !succeeded(request, response):
		return unexpected(response)
	case !fromSwift(response):
		return errNotSwift
	case !request.URL.Query().Has("format"):
		return nil
	case response.StatusCode == http.StatusNoContent:
		response.Body = io.NopCloser(strings.NewReader("[]")) // the library wants JSON even so

		return nil
	}

	// The library loses a decoding error once it has parsed a date.
	if err := json.Unmarshal(document, new([]struct{ Bytes int64 })); err != nil {
		return fmt.Errorf("the answer is not a listing: %w", err)
	}

	return nil
}

func succeeded(request *http.Request, response *http.Response) bool {
	switch status := response.StatusCode; {
	case request.Header.Get("Range") != "":
		return web.HasRange(response)
	case request.Method == http.MethodPut: // only a container, which has no Etag, may exist already
		return status == http.StatusCreated || (status == http.StatusAccepted && request.Header.Get("Etag") == "")
	default:
		return status == http.StatusNoContent || (status == http.StatusOK && request.Method == http.MethodGet)
	}
}

func unexpected(response *http.Response) error {
	switch {
	case !fromSwift(response):
		return web.Unexpected(response, "from something in front of Swift")
	case response.StatusCode == http.StatusNotFound:
		return report.Missing("no such object or container")
	default:
		return refusal(response)
	}
}

// fromSwift tells Swift's answers from a load balancer's, whose 404 says nothing
// about an object. Swift and Ceph's gateway give each one a transaction id.
func fromSwift(response *http.Response) bool {
	return response.Header.Get("X-Trans-Id") != "" || response.Header.Get("X-Openstack-Request-Id") != ""
}

var markup = regexp.MustCompile(`<[^>]*>`)

// refusal keeps Swift's own words. Ceph's gateway calls a spent quota 403 or 413.
func refusal(response *http.Response) error {
	const maxWords = 300

	body, _ := io.ReadAll(io.LimitReader(response.Body, maxWords)) // the status stands without it
	words := strings.TrimSpace(markup.ReplaceAllString(string(body), " "))
	if strings.Contains(words, "QuotaExceeded") {
		return report.Full(words)
	}
	return web.Unexpected(response, words)
}
