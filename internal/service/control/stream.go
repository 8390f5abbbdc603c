package control

import (
	"context"
	"encoding/gob"
	"errors"
	"io"
	"net"
	"slices"
	"sync/atomic"
	"time"
)

const (
	chunkSize = 64 << 10
	// A process that wants to leave waits for a stream, unless that has been waiting this long for its client.
	streamPatience = 30 * time.Second
)

// ErrBroken means that the server left after a part of a stream had passed, so that the call
// cannot simply be made again.
var ErrBroken = errors.New("the process that had the home open has left in the middle; run the command again")

// Streams are a call's input and output, for what is too large for a request or a result.
type Streams struct {
	In  io.Reader
	Out io.Writer
}

type streamsKey struct{}

// WithStreams returns a context whose call has streams. The server's function gets their other ends.
func WithStreams(ctx context.Context, s Streams) context.Context {
	return context.WithValue(ctx, streamsKey{}, s)
}

// StreamsOf returns a context's streams.
func StreamsOf(ctx context.Context) Streams {
	s, _ := ctx.Value(streamsKey{}).(Streams)
	return s
}

// chunk is a piece of the input. Only one with Last tells its end from a broken connection.
type chunk struct {
	Data []byte
	Last bool
}

// sendInput ends the call if the input cannot be read.
func sendInput(conn *net.UnixConn, encoder *gob.Encoder, in io.Reader) {
	buf := make([]byte, chunkSize)
	for {
		n, err := in.Read(buf)
		last := err == io.EOF
		if (err != nil && !last) || encoder.Encode(chunk{buf[:n], last}) != nil {
			_ = conn.CloseWrite()
			return
		} else if last {
			return
		}
	}
}

func receiveInput(decoder *gob.Decoder, to *io.PipeWriter) {
	for {
		var c chunk
		if err := decoder.Decode(&c); err != nil {
			to.CloseWithError(errors.New("the input broke off"))
			return
		}

		_, _ = to.Write(c.Data) // the call may have ended
		if c.Last {
			_ = to.Close()
			return
		}
	}
}

// stream is the server's ends of a call's streams.
type stream struct {
	in    *io.PipeReader
	queue chan<- event
	// waiting is since when it has been waiting for the client, in Unix nanoseconds; 0 if it is not.
	waiting atomic.Int64
}

func (s *stream) wait() (done func()) {
	s.waiting.Store(time.Now().UnixNano())
	return func() { s.waiting.Store(0) }
}

func (s *stream) Read(p []byte) (int, error) {
	defer s.wait()()
	return s.in.Read(p)
}

func (s *stream) Write(p []byte) (int, error) {
	for piece := range slices.Chunk(p, chunkSize) {
		done := s.wait()
		s.queue <- event{Data: slices.Clone(piece)}
		done()
	}
	return len(p), nil
}

func (s *stream) isMoving() bool {
	since := s.waiting.Load()
	return since == 0 || time.Since(time.Unix(0, since)) < streamPatience
}

// AwaitStreams returns once no call with streams is making progress, since none could be repeated elsewhere.
func (s *Server) AwaitStreams(ctx context.Context) {
	const poll = 10 * time.Millisecond

	for ctx.Err() == nil && s.isStreaming() {
		time.Sleep(poll)
	}
}

func (s *Server) isStreaming() bool {
	s.mu.Lock()
	defer s.mu.Unlock()

	for r := range s.replies {
		if r.stream != nil && r.stream.isMoving() {
			return true
		}
	}
	return false
}
