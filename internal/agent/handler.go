package agent

import (
	"context"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/versioned"
)

const (
	// memoryBudget bounds the buffers of all requests together. Each is charged
	// at least leastCharge, which bounds their number.
	memoryBudget = 512 << 20
	leastCharge  = 2 << 20

	// receiveStep is one record of TLS.
	receiveStep = 16 << 10
	// sendLimit is long because the kernel takes megabytes at once, and blocks until a slow
	// line has carried a good part of them.
	sendLimit = 5 * time.Minute
)

// access is what a request's credential must allow.
type access int

const (
	// ticketAccess leaves the credential to the operation.
	ticketAccess access = iota
	readAccess
	writeAccess
)

type handler struct {
	store      cloudio.Store
	dated      versioned.Dated // nil if the store knows no dates
	appendOnly bool
	peers      peerRules
	// writer and reader are the two Authorization headers.
	writer, reader []byte

	memory  *semaphore.Weighted
	tickets ticketBook
	writing nameLocks
}

// NewHandler returns an agent's HTTP side, which must be served over TLS. Of the
// options it uses Store, Dated, Token, AppendOnly and AllowPeers.
func NewHandler(o Options) (http.Handler, error) {
	if strings.TrimSpace(o.Token) == "" || ReadOnlyToken(o.Token) == o.Token {
		return nil, errors.New("an agent needs a token: set " + TokenVariable + " to a long random text, here and for its clients")
	}

	peers, err := parsePeerRules(o.AllowPeers)
	if err != nil {
		return nil, err
	}

	h := &handler{
		store: o.Store, dated: o.Dated, appendOnly: o.AppendOnly, peers: peers, memory: semaphore.NewWeighted(memoryBudget),
		writer: []byte(bearer(o.Token)), reader: []byte(bearer(ReadOnlyToken(o.Token))),
	}

	mux := http.NewServeMux()
	mux.Handle("PUT "+placePath, h.guard(writeAccess, h.create))
	mux.Handle("PUT "+objectsPath+"{name...}", h.guard(writeAccess, h.put))
	mux.Handle("GET "+objectsPath+"{name...}", h.guard(readAccess, h.get))
	mux.Handle("DELETE "+objectsPath+"{name...}", h.guard(writeAccess, h.delete))
	mux.Handle("GET "+listPath, h.guard(readAccess, h.list))
	if h.dated != nil {
		mux.Handle("GET "+versionsPath, h.guard(readAccess, h.versions))
	}
	mux.Handle("POST "+sketchPath, h.guard(readAccess, h.sketch))
	mux.Handle("POST "+ticketsPath, h.guard(writeAccess, h.offer))
	mux.Handle("POST "+redeemPath, h.guard(ticketAccess, h.redeem))
	mux.Handle("POST "+combinePath, h.guard(writeAccess, h.combine))

	// Even a request that is refused unread must not hold a connection for ever.
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		control := http.NewResponseController(w)
		_ = control.SetWriteDeadline(time.Time{})

		if r.ContentLength != 0 {
			_ = control.SetReadDeadline(time.Now().Add(stallLimit))
		}

		mux.ServeHTTP(w, r)
	}), nil
}

// guard runs an operation if the credential allows it, and reports its error.
func (h *handler) guard(needed access, operation func(*exchange) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		e := &exchange{ctx: r.Context(), request: r, writer: w, control: http.NewResponseController(w), memory: h.memory}
		defer func() { h.memory.Release(e.charged) }()

		// A check's traffic is mostly headers.
		w.Header()["Date"], w.Header()["Content-Type"] = nil, nil

		err := h.authorize(r, needed)
		if err == nil {
			err = operation(e)
		}

		if err != nil {
			e.fail(err)
		}
	}
}

func (h *handler) authorize(r *http.Request, needed access) error {
	given := []byte(r.Header.Get("Authorization"))
	writes, reads := subtle.ConstantTimeCompare(given, h.writer) == 1, subtle.ConstantTimeCompare(given, h.reader) == 1

	switch {
	case needed == ticketAccess || writes || reads && needed == readAccess:
		return nil
	case reads:
		return denied("this token can only read")
	default:
		return denied("wrong token; set %s to the agent's", TokenVariable)
	}
}

// An exchange is one request and its answer.
type exchange struct {
	ctx     context.Context
	request *http.Request
	writer  http.ResponseWriter
	control *http.ResponseController

	memory  *semaphore.Weighted
	charged int64
	// answering means that the status has been sent.
	answering bool
}

// buffer waits until the budget has room. An exchange takes one buffer only, so
// that no two can wait for each other.
func (e *exchange) buffer(size int) ([]byte, error) {
	charge := int64(max(size, leastCharge))
	if err := e.memory.Acquire(e.ctx, charge); err != nil {
		return nil, err
	}

	e.charged += charge

	return make([]byte, size), nil
}

// receive fills buf with the request's whole body.
func (e *exchange) receive(buf []byte) error {
	for step := range slices.Chunk(buf, receiveStep) {
		_ = e.control.SetReadDeadline(time.Now().Add(stallLimit)) // a broken connection shows in the read

		if _, err := io.ReadFull(e.request.Body, step); err != nil {
			return fmt.Errorf("reading the request: %w", err)
		}
	}

	_ = e.control.SetReadDeadline(time.Time{})

	return nil
}

// decode reads a computation's request, and validates it.
func (e *exchange) decode(r request) error {
	size := e.request.ContentLength
	if size < 0 || size > maxRequest {
		return denied("a request needs a length of at most %d bytes", maxRequest)
	}

	message := make([]byte, size)
	if err := e.receive(message); err != nil {
		return err
	}

	if err := json.Unmarshal(message, r); err != nil {
		return denied("malformed request: %v", err)
	}

	return r.validate()
}

// answer sends a whole successful reply.
func (e *exchange) answer(body []byte) error {
	e.writer.Header().Set("Content-Length", strconv.Itoa(len(body)))

	for step := range slices.Chunk(body, stepSize) {
		if err := e.write(step, sendLimit); err != nil {
			return err
		}
	}

	return nil
}

func (e *exchange) write(part []byte, limit time.Duration) error {
	_ = e.control.SetWriteDeadline(time.Now().Add(limit)) // a broken connection shows in the write

	e.answering = true
	_, err := e.writer.Write(part)

	return err
}

func (e *exchange) fail(err error) {
	if e.answering {
		panic(http.ErrAbortHandler) // net/http's way to break an answer off
	}

	kind, status := kindOf(err)
	e.writer.Header().Set(errorHeader, kind.Error())
	e.writer.WriteHeader(status)

	_ = e.write(fmt.Appendf(nil, "%.*s", maxMessage, err), stallLimit) // nobody is left to tell
}
