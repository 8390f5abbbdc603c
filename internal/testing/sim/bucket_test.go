package sim

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/versioned"
)

// shelf is what a place that is a bucket keeps beside its visible objects.
type shelf struct {
	versions map[string][]version // the oldest first
	serial   int
	// replaced means that an accident has put objects there, which have no locks.
	replaced bool
}

type version struct {
	id            string
	data          []byte // nil for a marker
	stored, until time.Time
}

func (p *place) addVersion(name string, data []byte, until time.Time) {
	p.serial++
	p.versions[name] = append(slices.Clip(p.versions[name]), version{strconv.Itoa(p.serial), data, time.Now(), until})
}

func (p *place) latest(name string) []byte {
	if all := p.versions[name]; len(all) > 0 {
		return all[len(all)-1].data
	}
	return nil
}

// settle brings the versions in line with what an accident has done to the objects.
func (p *place) settle() {
	if p.versions == nil {
		p.versions = make(map[string][]version)
	}

	for name := range p.versions {
		if _, visible := p.objects[name]; !visible && p.latest(name) != nil {
			delete(p.versions, name)
		}
	}
	for name, data := range p.objects {
		if last := p.latest(name); last == nil || unsafe.SliceData(last) != unsafe.SliceData(data) || len(last) != len(data) {
			p.versions[name], p.replaced = nil, true
			p.addVersion(name, data, time.Time{})
		}
	}
}

// bucket is a link to a place that keeps versions.
type bucket struct {
	link
	seen atomic.Bool
	// lockedAt, if set, is the time by which locks are judged.
	lockedAt time.Time
}

func (w *world) backend(l link) cloudio.Store {
	if w.setup.Buckets {
		return &bucket{link: l}
	}
	return l
}

func (w *world) lock() time.Duration { return time.Duration(w.setup.Lock) * time.Minute }

func (b *bucket) serve(ctx context.Context, name string, changes bool, answer func() error) error {
	return b.link.serve(ctx, name, changes, func() error {
		b.settle()
		b.seen.Store(true)
		return answer()
	})
}

func (b *bucket) KeepsVersions() bool                      { return b.seen.Load() }
func (b *bucket) CreateLockable(ctx context.Context) error { return b.Create(ctx) }

func (b *bucket) Put(ctx context.Context, name string, data []byte) error {
	return b.PutLocked(ctx, name, data, false, time.Time{})
}

func (b *bucket) PutNew(ctx context.Context, name string, data []byte) error {
	return b.PutLocked(ctx, name, data, true, time.Time{})
}

func (b *bucket) PutLocked(ctx context.Context, name string, data []byte, exclusive bool, until time.Time) error {
	return b.serve(ctx, name, true, func() error {
		if _, taken := b.objects[name]; taken && exclusive && !b.plain {
			return errTaken
		}

		err := b.store(name, data)
		if err == nil {
			b.addVersion(name, b.objects[name], until)
		}
		return err
	})
}

func (b *bucket) Get(ctx context.Context, name string, offset int64, buf []byte) (int, error) {
	n, err := b.link.Get(ctx, name, offset, buf)
	if err == nil {
		b.seen.Store(true)
	}
	return n, err
}

func (b *bucket) Delete(ctx context.Context, name string) error {
	return b.serve(ctx, name, true, func() error {
		delete(b.objects, name)
		b.addVersion(name, nil, time.Time{})
		return nil
	})
}

func (b *bucket) Versions(ctx context.Context, within string, visit func(versioned.Version) error) error {
	var found []versioned.Version

	err := b.serve(ctx, within, false, func() error {
		if b.objects == nil {
			return cloudio.ErrMissing
		}

		for name, all := range b.versions {
			if name != within && (!versioned.IsDir(within) || !strings.HasPrefix(name, within)) {
				continue
			}
			for i, v := range slices.Backward(all) {
				found = append(found, versioned.Version{
					Name: name, ID: v.id, Size: int64(len(v.data)), Stored: v.stored, Marker: v.data == nil, Latest: i == len(all)-1,
				})
			}
		}
		return nil
	})

	for i := 0; i < len(found) && err == nil; i++ {
		err = visit(found[i])
	}
	return err
}

// withVersion calls use with a copy of a name's versions, which then replaces them.
func (b *bucket) withVersion(ctx context.Context, v versioned.Version, changes bool, use func(all []version, i int) ([]version, error)) error {
	return b.serve(ctx, v.Name, changes, func() error {
		all := slices.Clone(b.versions[v.Name])
		i := slices.IndexFunc(all, func(other version) bool { return other.id == v.ID })
		if i < 0 {
			return cloudio.ErrMissing
		}

		all, err := use(all, i)
		if b.versions[v.Name] = all; len(all) == 0 {
			delete(b.versions, v.Name)
		}
		if b.objects[v.Name] = b.latest(v.Name); b.latest(v.Name) == nil {
			delete(b.objects, v.Name)
		}
		return err
	})
}

func (b *bucket) GetVersion(ctx context.Context, v versioned.Version, offset int64, buf []byte) (n int, err error) {
	err = b.withVersion(ctx, v, false, func(all []version, i int) ([]version, error) {
		n = copy(buf, all[i].data[min(int(offset), len(all[i].data)):])
		return all, nil
	})
	return n, err
}

func (b *bucket) DeleteVersion(ctx context.Context, v versioned.Version) error {
	err := b.withVersion(ctx, v, true, func(all []version, i int) ([]version, error) {
		if all[i].until.After(cmp.Or(b.lockedAt, time.Now())) {
			return all, fmt.Errorf("it is locked: %w", cloudio.ErrDenied)
		}
		return slices.Delete(all, i, i+1), nil
	})
	if errors.Is(err, cloudio.ErrMissing) {
		return nil
	}
	return err
}

func (b *bucket) Lock(ctx context.Context, v versioned.Version, until time.Time) error {
	return b.withVersion(ctx, v, true, func(all []version, i int) ([]version, error) {
		if until.After(all[i].until) {
			all[i].until = until
		}
		return all, nil
	})
}
