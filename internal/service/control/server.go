package control

import (
	"context"
	"encoding/gob"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/progress"
)

// acceptPause lets a shortage of descriptors pass.
const acceptPause = 100 * time.Millisecond

var errOtherVersion = errors.New("another version of fmsrfs has the home open; unmount with that version, then try again")

// work answers one call.
type work func(context.Context, *reply)

// handler reads a request, and returns the work that answers it.
type handler func(*gob.Decoder) (work, error)

// Server answers calls. Register every method before the first connection.
type Server struct {
	handlers map[string]handler
	listener *net.UnixListener
	home     string

	// evicted ends when the calls in progress have to go elsewhere.
	evicted context.Context
	evict   context.CancelFunc
	running sync.WaitGroup

	mu      sync.Mutex // guards replies, closing and additions to running
	replies map[*reply]struct{}
	closing bool
}

// NewServer returns a server that has no methods yet.
func NewServer() *Server {
	s := &Server{handlers: map[string]handler{}, replies: map[*reply]struct{}{}}
	s.evicted, s.evict = context.WithCancel(context.Background())

	return s
}

// Handle makes a server answer the method with run.
func (m Method[Request, Result]) Handle(s *Server, run func(context.Context, Request) (Result, error)) {
	s.handlers[string(m)] = func(decoder *gob.Decoder) (work, error) {
		var request Request
		err := decoder.Decode(&request)

		return func(ctx context.Context, r *reply) {
			result, err := run(ctx, request)
			if err != nil && s.evicted.Err() != nil {
				err = ErrRetry
			}

			r.finish(err)
			_ = r.encoder.Encode(result)
		}, err
	}
}

// Listen serves the home's socket until Shutdown. The caller holds the home's lock.
func (s *Server) Listen(home string) error {
	listener, err := listen(home)
	if err != nil {
		return err
	}
	s.listener, s.home = listener, home

	go func() {
		for {
			conn, err := listener.Accept()

			switch {
			case errors.Is(err, net.ErrClosed):
				return
			case err != nil:
				time.Sleep(acceptPause)
			default:
				go s.ServeConn(conn)
			}
		}
	}()

	return nil
}

// ServeConn answers the one call on a connection, and closes it.
func (s *Server) ServeConn(conn net.Conn) {
	defer conn.Close()

	decoder := gob.NewDecoder(conn)
	h, answer, err := s.readCall(decoder)
	if isHangUp(err) {
		return
	}

	r := newReply(conn)
	if err != nil {
		r.finish(errOtherVersion)
		return
	}

	input, received := io.Pipe()
	if h.In || h.Out {
		r.stream = &stream{in: input, queue: r.queue}
	}
	if !s.admit(r) {
		r.finish(ErrRetry)
		return
	}
	defer s.dismiss(r)

	ctx, cancel := context.WithCancel(s.evicted)
	defer cancel()

	context.AfterFunc(ctx, func() { received.CloseWithError(context.Canceled) })
	go func() {
		if h.In {
			receiveInput(decoder, received)
		}
		_, _ = io.Copy(io.Discard, conn)
		cancel()
	}()

	// A stopped client, which reads nothing, must not keep the server from leaving.
	defer context.AfterFunc(s.evicted, func() { _ = conn.SetWriteDeadline(time.Now().Add(stopTimeout)) })()

	r.accept()
	if h.Progress {
		ctx = progress.With(ctx, r.throttle.Set)
	}

	if r.stream != nil {
		ctx = WithStreams(ctx, Streams{In: r.stream, Out: r.stream})
	}
	answer(ctx, r)
}

func (s *Server) readCall(decoder *gob.Decoder) (h header, w work, err error) {
	if err := decoder.Decode(&h); err != nil {
		return h, nil, err
	}

	handle, known := s.handlers[h.Method]
	if !known {
		return h, nil, errOtherVersion
	}

	w, err = handle(decoder)

	return h, w, err
}

func (s *Server) admit(r *reply) bool {
	s.mu.Lock()
	defer s.mu.Unlock()

	if !s.closing {
		s.replies[r] = struct{}{}
		s.running.Add(1)
	}

	return !s.closing
}

func (s *Server) dismiss(r *reply) {
	s.mu.Lock()
	defer s.mu.Unlock()

	delete(s.replies, r)
	s.running.Done()
}

// Warn sends a message to every call in progress, without waiting for any.
func (s *Server) Warn(message string) {
	s.mu.Lock()
	defer s.mu.Unlock()

	for r := range s.replies {
		r.post(event{Warning: message})
	}
}

// Shutdown refuses new calls, and lets those in progress run until ctx ends. Any
// that remain are cancelled and fail with ErrRetry. None runs after it returns.
func (s *Server) Shutdown(ctx context.Context) {
	s.mu.Lock()
	if s.listener != nil && !s.closing {
		_ = os.Remove(filepath.Join(s.home, socketName))
		_ = s.listener.Close()
	}
	s.closing = true
	s.mu.Unlock()

	defer context.AfterFunc(ctx, s.evict)()
	s.running.Wait()
}
