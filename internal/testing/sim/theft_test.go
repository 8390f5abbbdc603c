package sim

import (
	"cmp"
	"context"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/versioned"
)

// inBuckets are the steps that only histories on buckets have.
func inBuckets() []operation {
	return []operation{
		{"theft", 3, (*world).theft},
		{"hours", 3, func(w *world, _ *machine, s step) {
			for _, m := range w.homes {
				m.close()
			}
			time.Sleep(time.Duration(s.A*(1+s.B%2)) * time.Minute)
		}},
		{"busy", 1, func(w *world, _ *machine, s step) {
			_, p := w.server(s.A)
			p.edit(func() { p.busyUntil = time.Now().Add(time.Duration(1+s.B*(1+s.C%2*4)) * time.Second) })
		}},
		{"cold", 1, func(w *world, _ *machine, s step) {
			_, p := w.server(s.A)
			p.edit(func() { p.cold = true })
		}},
	}
}

// checkCollected is for a gc that has succeeded while nothing was wrong.
func (w *world) checkCollected(m *machine, began time.Time) {
	status, ok := m.status(false)
	if !ok || !w.setup.Buckets || status.PendingBytes > 0 {
		return
	}
	if w.lock() > 0 && status.LockedUntil.Before(began.Add(w.lock()*8/10)) {
		w.fail("gc extends the locks", "they end in %v", time.Until(status.LockedUntil))
	}

	for _, url := range urlsOf(status) {
		p, left := w.place(url), ""
		p.edit(func() {
			for name, all := range p.versions {
				locked := slices.ContainsFunc(all, func(v version) bool { return !v.until.Before(began) })
				if strings.HasPrefix(name, "data/") && p.latest(name) == nil && !locked && p.capacity == 0 {
					left = name
				}
			}
		})
		if left != "" {
			w.fail("gc deletes what is no longer locked", "%s keeps %s", url, left)
		}
	}
}

// theft gives a thief the key and copies of the servers, right after a sync. Any k of those must
// then give back what the sync has vouched for.
func (w *world) theft(m *machine, s step) {
	const promise = "the past outlasts a thief"

	if w.sync(m, s) != nil || m.follows || w.rotten {
		return
	}
	status, ok := m.status(false)
	if !ok {
		return
	}

	urls := urlsOf(status)
	want, at := w.recovered(w.picture(), urls, nil), archive.Point{Time: time.Now()}
	// Of two commits with one number, the servers' dates cannot tell which is the fork.
	if s.A%2 == 0 && !w.contested {
		at = archive.Point{Commit: status.Commit}
	}

	r := w.newRobbery(urls, status.LockedUntil)
	time.Sleep(time.Second)
	r.takeOver(s)
	r.vandalize(s)

	var kept []string
	for i, server := range w.pick(len(w.urls), s) {
		if i < w.enough() {
			kept = append(kept, urls[server])
		} else {
			r.places[urls[server]] = &place{objects: objects{}}
		}
	}

	got := w.recoverWith(r.process(), archive.RecoverOptions{URLs: kept, At: at})
	if got.err != nil || len(got.unreadable) > 0 || !maps.Equal(got.files, want.files) {
		w.fail(promise, "at %+v from %v: %v; it has %v and cannot read %v, not %v", at, kept, got.err, got.files, got.unreadable, want.files)
	}
}

// robbery is a theft's own copy of the world.
type robbery struct {
	w      *world
	urls   []string
	places map[string]*place
	// lockedAt is the last moment at which all in use should be locked.
	lockedAt time.Time
}

func (w *world) newRobbery(urls []string, lockedUntil time.Time) *robbery {
	r := &robbery{w: w, urls: urls, places: make(map[string]*place), lockedAt: lockedUntil.Add(-time.Second)}
	promised := lockedUntil.After(time.Now())

	for _, url := range urls {
		p := w.place(url)
		p.edit(func() {
			p.settle()
			promised = promised && !p.replaced
			r.places[url] = &place{objects: maps.Clone(p.objects), shelf: shelf{versions: maps.Clone(p.versions), serial: p.serial}}
		})
	}

	// Without that promise, the thief is given a key that cannot delete versions.
	if !promised {
		r.lockedAt = time.Time{}.Add(-1)
	}
	return r
}

func (r *robbery) bucket(url string) *bucket {
	return &bucket{link: link{place: cmp.Or(r.places[url], &place{trouble: trouble{away: true}}), plain: r.w.setup.Plain}, lockedAt: r.lockedAt}
}

func (r *robbery) process() context.Context {
	return r.w.process(func(url string) cloudio.Store { return r.bucket(url) })
}

// takeOver does its worst with fmsrfs itself, under a clock that is set back. What fails is the thief's worry.
func (r *robbery) takeOver(s step) {
	const back = int64(1000 * time.Hour)
	r.w.skew.Add(-back)
	defer r.w.skew.Add(back)

	ctx, dir := r.process(), r.w.newDir()
	defer os.RemoveAll(dir)
	if s.B%4 == 0 {
		return
	}

	_, _ = archive.Recover(ctx, dir, archive.RecoverOptions{URLs: r.urls, KeyFile: r.w.keyFile()})
	a, err := archive.Open(ctx, dir, archive.Options{})
	if err != nil {
		return
	}
	defer a.Close()

	var all []string
	_ = a.List(ctx, "", archive.ListOptions{}, func(e archive.Entry) error { all = append(all, e.Name); return nil })
	_, _ = a.Remove(ctx, all, archive.RemoveOptions{Recursive: true})
	_, _ = a.PutStream(ctx, strings.NewReader("pay"), "ransom")
	if r.w.spread && s.B%4 == 1 {
		_, _ = a.RotateKey(ctx, archive.RotateOptions{NewKeyFile: dir + ".key", Reencrypt: true})
	}
	_, _ = a.GC(ctx, archive.GCOptions{Snapshots: archive.Retention{Last: 1}})
}

// vandalize deletes what it can, and hides or overwrites the rest.
func (r *robbery) vandalize(s step) {
	ctx := context.Background()

	for _, url := range r.urls {
		b := r.bucket(url)
		_ = b.Versions(ctx, "", func(v versioned.Version) error {
			_ = b.DeleteVersion(ctx, v)
			if s.C%3 == 1 {
				_ = b.Put(ctx, v.Name, []byte("junk"))
			}
			if s.C%3 == 2 || s.C%2 == 0 {
				_ = b.Delete(ctx, v.Name)
			}
			return nil
		})
	}
}
