package servers

import (
	"context"
	"crypto/rand"
	"errors"
	"sync"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
)

// reserves are objects of random bytes that a server keeps, so that the commit which
// frees a full one has room. Each is added once the server's shards have reached a size.
var reserves = []struct {
	name string
	size int
	from int64
}{
	{ReserveDir + "0", 48 << 10, 0},
	{ReserveDir + "1", 1 << 20, 512 << 20},
	{ReserveDir + "2", 16 << 20, 16 << 30},
}

// ReserveDir holds a server's reserve.
const ReserveDir = dial.TrialDir

// FillReserve gives a server with about that many bytes of shards the reserve that it lacks, or
// as much as fits. The archive is whole without, so a failure says nothing about the server.
func (s *Server) FillReserve(ctx context.Context, shardBytes int64) {
	const steps = 4

	for _, r := range reserves {
		if shardBytes < r.from {
			return
		}

		n, err := s.Get(ctx, r.name, int64(r.size-1), make([]byte, 1))
		absent := errors.Is(err, cloudio.ErrMissing)
		if n > 0 || (err != nil && !absent) {
			continue
		}
		store, err := s.admitted(ctx)
		if err != nil {
			return
		}

		filler := make([]byte, r.size)
		_, _ = rand.Read(filler) // documented never to fail

		err = store.Put(ctx, r.name, filler)
		for part := steps - 1; absent && part > 0 && errors.Is(err, cloudio.ErrFull); part-- {
			err = store.Put(ctx, r.name, filler[:r.size*part/steps])
		}
		if err != nil {
			return
		}
	}
}

// reserveFor returns the size of the reserve of a server with that many bytes of shards.
func reserveFor(shardBytes int64) (size int64) {
	for _, r := range reserves {
		if shardBytes >= r.from {
			size += int64(r.size)
		}
	}
	return size
}

// FillReserves does that for some servers at once, by the books.
func (p *Pool) FillReserves(ctx context.Context, among segment.ServerSet) {
	var filling sync.WaitGroup
	for _, i := range among.Indexes() {
		shardBytes, _ := p.books.Held(i)
		filling.Go(func() { p.Servers[i].FillReserve(ctx, shardBytes) })
	}
	filling.Wait()
}

// DropReserve deletes a place's reserve, as far as it can.
func DropReserve(ctx context.Context, place cloudio.Store) {
	for _, r := range reserves {
		_ = place.Delete(ctx, r.name)
	}
}

// withReserve tries a write again after giving the reserve up. It does so after any
// refusal, since not every service says that it is full.
func withReserve(ctx context.Context, place cloudio.Store, put func() error) error {
	err := put()
	if !errors.Is(err, cloudio.ErrUnreachable) || errors.Is(err, cloudio.ErrExists) {
		return err
	}

	DropReserve(ctx, place)
	return put()
}

// urgentWitness writes without a pause, and gives up the reserve if it must.
type urgentWitness struct{ witness }

func (w urgentWitness) Put(ctx context.Context, name string, data []byte) error {
	return w.urgently(ctx, len(data), func(ctx context.Context, store cloudio.Store) error { return store.Put(ctx, name, data) })
}

func (w urgentWitness) PutNew(ctx context.Context, name string, data []byte) error {
	return w.urgently(ctx, len(data), func(ctx context.Context, store cloudio.Store) error { return cloudio.PutNew(ctx, store, name, data) })
}

func (w urgentWitness) urgently(ctx context.Context, size int, put func(context.Context, cloudio.Store) error) error {
	w.endPause()
	return w.write(ctx, size, func(ctx context.Context, store cloudio.Store) error {
		return withReserve(ctx, store, func() error { return put(ctx, store) })
	})
}

func (s *Server) endPause() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.writeAgain = time.Time{}
}

// TryRoom writes and deletes an object as large as the last one that was refused, or else of that
// size. It spares downloading a shard for a server that is still full.
func (s *Server) TryRoom(ctx context.Context, size int64) error {
	s.mu.Lock()
	size = max(size, int64(s.refusedSize))
	s.mu.Unlock()

	name, filler := dial.TrialName(), make([]byte, size)
	if err := s.book(name, size); err != nil {
		return err
	}
	defer s.unbook(name)

	_, _ = rand.Read(filler) // documented never to fail
	if err := s.Put(ctx, name, filler); err != nil {
		return err
	}

	_ = s.Delete(context.WithoutCancel(ctx), name) // gc tries again
	return nil
}
