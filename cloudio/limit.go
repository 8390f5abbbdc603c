package cloudio

import (
	"context"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/fmsrfs/fmsrfs/internal/base/flow"
)

// An idle direction saves up the allowance of this part of a second.
const burstsPerSecond = 10

// Limits bound the use of a Store. A zero field means no limit.
type Limits struct {
	// Bandwidth is in bytes a second, for each direction. Whole calls are paced,
	// so it holds on average over a few objects.
	Bandwidth int64
	// Concurrency is how many calls may be under way.
	Concurrency int
}

// Limit returns a Store that keeps within the limits.
func Limit(store Store, limits Limits) Store {
	s := &limited{Store: store}

	if limits.Bandwidth > 0 {
		burst := int(max(1, limits.Bandwidth/burstsPerSecond))
		s.up = rate.NewLimiter(rate.Limit(limits.Bandwidth), burst)
		s.down = rate.NewLimiter(rate.Limit(limits.Bandwidth), burst)
	}
	if limits.Concurrency > 0 {
		s.slots = make(chan struct{}, limits.Concurrency)
	}

	return s
}

type limited struct {
	Store
	up, down *rate.Limiter // apart, so that no read queues behind the uploads
	slots    chan struct{}
}

func (s *limited) Create(ctx context.Context) error {
	if err := s.acquire(ctx); err != nil {
		return err
	}
	defer s.release()

	return s.Store.Create(ctx)
}

func (s *limited) Put(ctx context.Context, name string, data []byte) error {
	return s.put(ctx, Store.Put, name, data)
}

func (s *limited) PutNew(ctx context.Context, name string, data []byte) error {
	return s.put(ctx, putNew, name, data)
}

func (s *limited) put(ctx context.Context, put putter, name string, data []byte) error {
	if err := pace(ctx, s.up, len(data)); err != nil {
		return err
	}

	if err := s.acquire(ctx); err != nil {
		return err
	}
	defer s.release()

	return put(s.Store, below(ctx, s.up), name, data)
}

func (s *limited) Get(ctx context.Context, name string, offset int64, buf []byte) (int, error) {
	if flow.IsUrgent(ctx) {
		return s.Store.Get(ctx, name, offset, buf)
	}

	if err := s.acquire(ctx); err != nil {
		return 0, err
	}
	n, err := s.Store.Get(below(ctx, s.down), name, offset, buf)
	s.release()

	if err != nil {
		return n, err
	}

	// Paid afterwards, since the object may be much shorter than the buffer.
	return n, pace(ctx, s.down, n)
}

func (s *limited) List(ctx context.Context, dir string, visit func(Object) error) error {
	if err := s.acquire(ctx); err != nil {
		return err
	}

	// The visitor may call this Store, and would wait for ever for our slot.
	release := sync.OnceFunc(s.release)
	defer release()

	return s.Store.List(ctx, dir, func(object Object) error {
		release()

		return visit(object)
	})
}

func (s *limited) Delete(ctx context.Context, name string) error {
	if err := s.acquire(ctx); err != nil {
		return err
	}
	defer s.release()

	return s.Store.Delete(ctx, name)
}

func (s *limited) acquire(ctx context.Context) error {
	if s.slots == nil {
		return nil
	}

	select {
	case s.slots <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *limited) release() {
	if s.slots != nil {
		<-s.slots
	}
}

// pace waits until the limiter has granted size bytes. It asks for a burst at
// a time, so a small transfer slips in between the parts of a large one.
func pace(ctx context.Context, limiter *rate.Limiter, size int) error {
	for limiter != nil && size > 0 {
		part := min(size, limiter.Burst())
		size -= part

		reservation := limiter.ReserveN(time.Now(), part)
		if err := flow.Sleep(ctx, reservation.Delay()); err != nil {
			reservation.Cancel()

			return err
		}
		flow.Report(ctx, part)
	}

	return nil
}

// below keeps the backend from reporting bytes that the limiter reports.
func below(ctx context.Context, limiter *rate.Limiter) context.Context {
	if limiter == nil {
		return ctx
	}
	return flow.WithProgress(ctx, func(int) {})
}
