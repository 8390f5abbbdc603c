package cloudio

import (
	"context"
	"slices"
	"sync/atomic"

	"github.com/fmsrfs/fmsrfs/internal/base/flow"
)

// Usage is an amount of traffic. The bytes are those of objects' contents.
type Usage struct {
	BytesRead    int64
	BytesWritten int64
	Requests     int64
}

// Meter adds up traffic. Its zero value is ready, and safe for concurrent use.
type Meter struct {
	bytesRead    atomic.Int64
	bytesWritten atomic.Int64
	requests     atomic.Int64
}

// Add counts traffic in this meter alone.
func (m *Meter) Add(u Usage) {
	m.bytesRead.Add(u.BytesRead)
	m.bytesWritten.Add(u.BytesWritten)
	m.requests.Add(u.Requests)
}

// Record counts traffic in this meter, and once in each that WithMeter put in
// ctx. It is for traffic that does not pass through Wrap.
func (m *Meter) Record(ctx context.Context, u Usage) {
	m.Add(u)

	for _, other := range metersOf(ctx) {
		if other != m {
			other.Add(u)
		}
	}
}

// Usage returns the totals so far.
func (m *Meter) Usage() Usage {
	return Usage{
		BytesRead:    m.bytesRead.Load(),
		BytesWritten: m.bytesWritten.Load(),
		Requests:     m.requests.Load(),
	}
}

// Wrap returns a Store that counts its traffic in m, and in the meters of each
// call's context.
func (m *Meter) Wrap(store Store) Store {
	return &metered{Store: store, meter: m}
}

type metersKey struct{}

// WithMeter returns a context whose calls to any metered Store count in m too.
// That tells one operation's traffic from that of other work. Calls nest.
func WithMeter(ctx context.Context, m *Meter) context.Context {
	meters := metersOf(ctx)
	if m == nil || slices.Contains(meters, m) {
		return ctx
	}

	return context.WithValue(ctx, metersKey{}, append(slices.Clip(meters), m))
}

func metersOf(ctx context.Context) []*Meter {
	meters, _ := ctx.Value(metersKey{}).([]*Meter)

	return meters
}

// withoutMeters keeps a second metered Store further down from counting the
// same call in the context's meters again.
func withoutMeters(ctx context.Context) context.Context {
	if len(metersOf(ctx)) == 0 {
		return ctx
	}

	return context.WithValue(ctx, metersKey{}, []*Meter(nil))
}

type metered struct {
	Store
	meter *Meter
}

// count makes a call, which returns the bytes that it has moved.
func (s *metered) count(ctx context.Context, call func(context.Context) Usage) {
	below, requests := flow.Counting(withoutMeters(ctx))
	usage := call(below)
	usage.Requests = requests()
	s.meter.Record(ctx, usage)
}

func (s *metered) Create(ctx context.Context) (err error) {
	s.count(ctx, func(ctx context.Context) Usage {
		err = s.Store.Create(ctx)
		return Usage{}
	})
	return err
}

func (s *metered) Put(ctx context.Context, name string, data []byte) error {
	return s.put(ctx, Store.Put, name, data)
}

func (s *metered) PutNew(ctx context.Context, name string, data []byte) error {
	return s.put(ctx, putNew, name, data)
}

func (s *metered) put(ctx context.Context, put putter, name string, data []byte) (err error) {
	s.count(ctx, func(ctx context.Context) Usage {
		if err = put(s.Store, ctx, name, data); err != nil {
			return Usage{}
		}
		return Usage{BytesWritten: int64(len(data))}
	})
	return err
}

func (s *metered) Get(ctx context.Context, name string, offset int64, buf []byte) (n int, err error) {
	s.count(ctx, func(ctx context.Context) Usage {
		n, err = s.Store.Get(ctx, name, offset, buf)
		return Usage{BytesRead: int64(n)}
	})
	return n, err
}

func (s *metered) List(ctx context.Context, dir string, visit func(Object) error) (err error) {
	s.count(ctx, func(ctx context.Context) Usage {
		err = s.Store.List(ctx, dir, visit)
		return Usage{}
	})
	return err
}

func (s *metered) Delete(ctx context.Context, name string) (err error) {
	s.count(ctx, func(ctx context.Context) Usage {
		err = s.Store.Delete(ctx, name)
		return Usage{}
	})
	return err
}
