package web

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/cloudio/internal/report"
	"github.com/fmsrfs/fmsrfs/internal/base/flow"
)

const (
	// MaxDocument bounds a page of a listing, and the answer to a login.
	MaxDocument = 8 << 20

	// Up to this much is worth reading just to keep a connection.
	maxDrain = 16 << 10
)

var errNotTheObject = errors.New("the answer is not the object; is a proxy or a login page in the way?")

// Status returns the status as text that the server did not choose.
func Status(response *http.Response) string {
	return strings.TrimSpace(fmt.Sprintf("HTTP %d %s", response.StatusCode, http.StatusText(response.StatusCode)))
}

// Unexpected is the error for an answer with an unwanted status, followed by the
// detail if any. It never says missing: only a backend can tell its own 404.
func Unexpected(response *http.Response, detail string) error {
	message := Status(response)
	if detail != "" {
		message += ": " + detail
	}

	switch response.StatusCode {
	case http.StatusUnauthorized, http.StatusForbidden, http.StatusMethodNotAllowed:
		return report.Denied(message + "; check the credentials, and what they may do")
	case http.StatusPaymentRequired, http.StatusInsufficientStorage:
		return report.Full(message + "; check the account's quota and the server's free space")
	case http.StatusRequestEntityTooLarge:
		return report.Full(message + "; check the account's quota, and any proxy's limit on the size of an upload")
	case http.StatusPreconditionFailed:
		return report.Exists()
	default:
		return report.Of(flow.IfBusy(response, cloudio.ErrUnreachable), message)
	}
}

// Discard ends an answer, keeping its connection if little of it is left.
func Discard(response *http.Response) {
	if response.ContentLength <= maxDrain {
		_, _ = io.CopyN(io.Discard, response.Body, maxDrain)
	}
	response.Body.Close()
}

// ReadDocument reads a whole answer of at most MaxDocument bytes.
func ReadDocument(response *http.Response) ([]byte, error) {
	document, err := io.ReadAll(io.LimitReader(response.Body, MaxDocument+1))
	if len(document) > MaxDocument {
		return nil, fmt.Errorf("the answer is longer than the limit of %d bytes", MaxDocument)
	}

	return document, err
}

// HasRange reports whether the answer to a RangeRequest is one for ReadRange.
func HasRange(response *http.Response) bool {
	status := response.StatusCode

	return status == http.StatusOK || status == http.StatusPartialContent || status == http.StatusRequestedRangeNotSatisfiable
}

// ReadRange fills buf from the answer to a RangeRequest. The count is short only
// if the answer shows that the object ends.
func ReadRange(response *http.Response, offset int64, buf []byte) (int, error) {
	count, err := seekRange(response, offset, int64(len(buf)))
	if err != nil {
		return 0, err
	}

	return Fill(buf, response.Body, count)
}

// Fill reads the count bytes that a body promised, or as many as buf holds.
func Fill(buf []byte, body io.Reader, count int64) (int, error) {
	n, err := io.ReadFull(body, buf[:min(int64(len(buf)), count)])
	if err != nil {
		return 0, fmt.Errorf("the transfer broke off: %w", err)
	}

	return n, nil
}

// seekRange reads up to offset, and returns how many of length bytes exist there.
func seekRange(response *http.Response, offset, length int64) (int64, error) {
	var skip, size int64

	switch response.StatusCode {
	case http.StatusRequestedRangeNotSatisfiable:
		return 0, nil

	case http.StatusPartialContent:
		first, total, ok := parseContentRange(response.Header.Get("Content-Range"))
		if !ok || first != offset {
			return 0, errors.New("the server sent another range than was asked for")
		}
		size = total

	default:
		// The server ignored the range, which HTTP allows, or this is a web page.
		if !looksLikeObject(response) {
			return 0, errNotTheObject
		}
		skip, size = offset, response.ContentLength
	}

	if offset >= size {
		return 0, nil
	}

	if _, err := io.CopyN(io.Discard, response.Body, skip); err != nil {
		return 0, fmt.Errorf("the transfer broke off: %w", err)
	}

	return min(length, size-offset), nil
}

func looksLikeObject(response *http.Response) bool {
	page := strings.HasPrefix(response.Header.Get("Content-Type"), "text/html")

	return !page && response.ContentLength >= 0 && response.Header.Get("Etag") != ""
}

// parseContentRange reads "bytes FIRST-LAST/TOTAL". LAST is passed over: the
// length of the body speaks for it, and rclone's is negative for an empty object.
func parseContentRange(header string) (first, total int64, ok bool) {
	span, isBytes := strings.CutPrefix(header, "bytes ")
	span, totalText, _ := strings.Cut(span, "/")
	firstText, _, _ := strings.Cut(span, "-")

	first, firstErr := strconv.ParseInt(firstText, 10, 64)
	total, totalErr := strconv.ParseInt(totalText, 10, 64)

	return first, total, isBytes && firstErr == nil && totalErr == nil && total >= 0
}
