package flow

import (
	"net/http"
	"strconv"
	"time"
)

// Swift's own status for a client that is too fast.
const statusRateLimited = 498

// Busy is the kind of error for a server that has asked to be tried again later.
type Busy struct {
	Kind  error
	After time.Duration // 0 if it did not say
}

func (b *Busy) Error() string { return b.Kind.Error() }
func (b *Busy) Unwrap() error { return b.Kind }

// IfBusy returns kind as a Busy if that is what an answer says.
func IfBusy(response *http.Response, kind error) error {
	after := retryAfter(response.Header)
	if status := response.StatusCode; after > 0 || status == http.StatusServiceUnavailable || status == http.StatusTooManyRequests || status == statusRateLimited {
		return &Busy{Kind: kind, After: after}
	}
	return kind
}

// retryAfter measures a date by the server's own clock.
func retryAfter(header http.Header) time.Duration {
	text := header.Get("Retry-After")
	if seconds, err := strconv.ParseUint(text, 10, 32); err == nil {
		return time.Duration(seconds) * time.Second
	}

	then, err := http.ParseTime(text)
	if err != nil {
		return 0
	}
	now, err := http.ParseTime(header.Get("Date"))
	if err != nil {
		now = time.Now()
	}
	return max(then.Sub(now), 0)
}
