package sim

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"strings"
	"sync"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/flow"
)

// place is a server's storage. Objects are never changed in place, so that a clone
// of the map is a backup.
type place struct {
	mu      sync.Mutex // guards the fields below
	objects objects    // nil until it is created
	backups []objects
	shelf
	trouble
}

type objects map[string][]byte

func (o objects) size() (total int) {
	for _, data := range o {
		total += len(data)
	}
	return total
}

// trouble is what is wrong with a place for a while, and harms nothing on it.
type trouble struct {
	away, readOnly bool
	// unplugged makes a place that is away look blank, as an empty mount point does.
	unplugged bool
	// It refuses reads of more than maxRead bytes, and to hold more than capacity. 0 is no limit.
	maxRead, capacity int
	// listed is what a late listing shows.
	listed objects
	// cold shards cannot be read. Until busyUntil, every request is turned away for the time being.
	cold      bool
	busyUntil time.Time
}

func (t trouble) readsAll() bool { return t.maxRead == 0 && !t.cold && t.busyUntil.IsZero() }

func (p *place) edit(change func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change()
}

func (p *place) snapshot() (o objects) {
	p.edit(func() { o = maps.Clone(p.objects) })
	return o
}

// request is what a link's watcher sees.
type request struct {
	url, name string
	changes   bool
}

// link is one process's way to a place.
type link struct {
	*place
	url string
	// plain servers cannot create an object exclusively.
	plain bool
	// watch, if set, runs ahead of each request and may fail it.
	watch func(request) error
}

func refused(why string) error { return fmt.Errorf("%s: %w", why, cloudio.ErrUnreachable) }

func (l link) serve(ctx context.Context, name string, changes bool, answer func() error) (err error) {
	if l.watch != nil {
		err = l.watch(request{l.url, name, changes})
	}
	if err = cmp.Or(ctx.Err(), err); err != nil {
		return err
	}

	l.edit(func() {
		switch {
		case l.away && l.unplugged && !changes:
			err = cloudio.ErrMissing
		case l.away:
			err = refused("connection refused")
		case time.Now().Before(l.busyUntil):
			err = &flow.Busy{Kind: refused("503 SlowDown"), After: 3 * time.Second}
		case changes && l.readOnly:
			err = refused("403 Forbidden")
		default:
			err = answer()
		}
	})
	return err
}

func (l link) Close() error { return nil }

func (l link) Create(ctx context.Context) error {
	return l.serve(ctx, "", true, func() error {
		if l.objects == nil {
			l.objects = objects{}
		}
		return nil
	})
}

func (l link) Put(ctx context.Context, name string, data []byte) error {
	return l.serve(ctx, name, true, func() error { return l.store(name, data) })
}

func (l link) PutNew(ctx context.Context, name string, data []byte) error {
	if l.plain {
		return errors.ErrUnsupported
	}

	return l.serve(ctx, name, true, func() error {
		if _, taken := l.objects[name]; taken {
			return errTaken
		}
		return l.store(name, data)
	})
}

func (p *place) store(name string, data []byte) error {
	switch {
	case p.objects == nil:
		return refused("no such container")
	case p.capacity > 0 && p.objects.size()+len(data) > p.capacity:
		return errFull
	}

	p.objects[name] = bytes.Clone(data)
	return nil
}

func (l link) Get(ctx context.Context, name string, offset int64, buf []byte) (n int, err error) {
	err = l.serve(ctx, name, false, func() error {
		data, found := l.objects[name]
		if !found {
			return cloudio.ErrMissing
		}

		if l.isCold(name) {
			return fmt.Errorf("InvalidObjectState: %w", cloudio.ErrDenied)
		}
		data = data[min(int(offset), len(data)):]
		if l.maxRead > 0 && min(len(data), len(buf)) > l.maxRead {
			return refused("download cap exceeded")
		}
		n = copy(buf, data)
		return nil
	})
	return n, err
}

func (l link) List(ctx context.Context, dir string, visit func(cloudio.Object) error) error {
	var found []cloudio.Object

	err := l.serve(ctx, dir, false, func() error {
		shown := l.objects
		if shown == nil {
			return cloudio.ErrMissing
		} else if l.listed != nil {
			shown = l.listed
		}

		for name, data := range shown {
			if strings.HasPrefix(name, dir) {
				found = append(found, cloudio.Object{Name: name, Size: int64(len(data)), Cold: l.isCold(name)})
			}
		}
		return nil
	})

	for i := 0; i < len(found) && err == nil; i++ {
		err = visit(found[i])
	}
	return err
}

func (l link) Delete(ctx context.Context, name string) error {
	return l.serve(ctx, name, true, func() error {
		delete(l.objects, name)
		return nil
	})
}

func (p *place) isCold(name string) bool { return p.cold && strings.HasPrefix(name, "data/") }
