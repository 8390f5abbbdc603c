package servers

import (
	"context"
	"errors"
	"strings"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/agent"
	"github.com/fmsrfs/fmsrfs/internal/base/flow"
	"github.com/fmsrfs/fmsrfs/internal/base/ranged"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers/retention"
)

var _ cloudio.Store = (*Server)(nil)

// Create implements cloudio.Store.
func (s *Server) Create(ctx context.Context) error {
	return s.named(ctx, s.current().store.Create(ctx))
}

// Put implements cloudio.Store.
func (s *Server) Put(ctx context.Context, name string, data []byte) error {
	return s.write(ctx, len(data), func(ctx context.Context, store cloudio.Store) error {
		if !strings.HasPrefix(name, segment.Dir) {
			return store.Put(ctx, name, data)
		}

		if err := s.book(name, int64(len(data))); err != nil {
			return err
		}

		err := store.Put(ctx, name, data)
		if err != nil {
			s.unbook(name)
		}
		return err
	})
}

// PutNew implements cloudio.ExclusiveStore.
func (s *Server) PutNew(ctx context.Context, name string, data []byte) error {
	return s.write(ctx, len(data), func(ctx context.Context, store cloudio.Store) error { return cloudio.PutNew(ctx, store, name, data) })
}

func (s *Server) write(ctx context.Context, size int, put func(context.Context, cloudio.Store) error) error {
	store, err := s.admitted(ctx)
	if err == nil {
		err = s.paused(size)
	}
	if err != nil {
		return err
	}

	err = put(s.transfer(ctx, size), store)
	if ctx.Err() == nil && !errors.Is(err, cloudio.ErrExists) {
		s.noteWrite(err, size)
	}
	return s.named(ctx, err)
}

// Get implements cloudio.Store.
func (s *Server) Get(ctx context.Context, name string, offset int64, buf []byte) (int, error) {
	store, err := s.readable(ctx)
	if err != nil {
		return 0, err
	}

	n, err := store.Get(s.transfer(ctx, len(buf)), name, offset, buf)
	return n, s.named(ctx, err)
}

// GetRanges implements ranged.Reader.
func (s *Server) GetRanges(ctx context.Context, name string, ranges []ranged.Range, buf []byte) error {
	store, err := s.readable(ctx)
	if err != nil {
		return err
	}

	if reader, ok := store.(ranged.Reader); ok {
		return reader.GetRanges(s.transfer(ctx, len(buf)), name, ranges, buf)
	}
	return errors.ErrUnsupported
}

// List implements cloudio.Store.
func (s *Server) List(ctx context.Context, dir string, visit func(cloudio.Object) error) error {
	store, err := s.readable(ctx)
	if err != nil {
		return err
	}
	return s.named(ctx, store.List(flow.WithPulse(ctx, &s.pulse), dir, visit))
}

// Delete implements cloudio.Store. A bucket that keeps the content makes it fail with a retention.Held.
func (s *Server) Delete(ctx context.Context, name string) error {
	store, err := s.admitted(ctx)
	if err != nil {
		return err
	}

	s.unbook(name)

	err = store.Delete(ctx, name)
	if held, ok := errors.AsType[*retention.Held](err); ok {
		return held
	}
	return s.named(ctx, err)
}

// Close implements cloudio.Store.
func (s *Server) Close() error { return s.current().store.Close() }

// Agent implements agent.Provider.
func (s *Server) Agent() *agent.Client { return s.current().agent }

// AuditToken returns the agent's read-only token; empty for a thin server.
func (s *Server) AuditToken() string { return s.current().auditToken }

// URL returns the server's address.
func (s *Server) URL() string { return s.current().url }

// Usage returns the server's traffic so far.
func (s *Server) Usage() cloudio.Usage { return s.meter.Usage() }

func (s *Server) current() link {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.link
}

// witness is a Server that counts as unreachable while it is blank.
type witness struct{ *Server }

func (w witness) blank(ctx context.Context) error {
	known := w.Condition()
	if known.State != Blank {
		return nil
	}

	w.startProbe(ctx, probeAgain)
	return w.refusal(known)
}

func (w witness) Get(ctx context.Context, name string, offset int64, buf []byte) (int, error) {
	if err := w.blank(ctx); err != nil {
		return 0, err
	}
	return w.Server.Get(ctx, name, offset, buf)
}

func (w witness) List(ctx context.Context, dir string, visit func(cloudio.Object) error) error {
	if err := w.blank(ctx); err != nil {
		return err
	}
	return w.Server.List(ctx, dir, visit)
}
