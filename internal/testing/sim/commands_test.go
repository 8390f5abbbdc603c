package sim

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
)

func commands() []operation {
	return []operation{
		{"sync", 5, func(w *world, m *machine, s step) { _ = w.sync(m, s) }},
		{"fsck", 3, func(w *world, m *machine, s step) {
			_ = w.fsck(m, s, archive.CheckOptions{Full: s.A%2 == 0, Aimed: s.A%4 == 3, Repair: s.B%2 == 0})
		}},
		{"repair", 2, func(w *world, m *machine, s step) {
			server, _ := w.server(s.A)
			_ = w.repair(m, s, []archive.RepairTarget{{Server: w.numbers[server]}})
		}},
		{"move", 2, (*world).move},
		{"gc", 3, func(w *world, m *machine, s step) { _ = w.gc(m, s, time.Duration(s.A%4/3)*time.Hour) }},
		{"take-over", 1, func(w *world, _ *machine, s step) { w.newHome(s, false) }},
		{"follow", 1, func(w *world, _ *machine, s step) { w.newHome(s, true) }},
		{"recover", 1, func(w *world, m *machine, s step) { _ = w.recover(m, s, nil, false) }},
		{"take-over-apart", 1, (*world).takeOverApart},
		{"passwd", 1, func(w *world, m *machine, s step) { _ = w.passwd(m, s) }},
		{"rescue", 1, (*world).rescue},
		{"repair-harmed", 1, func(w *world, m *machine, s step) {
			if harmed := slices.Sorted(maps.Keys(w.harmed)); len(harmed) > 0 {
				_ = w.repair(m, s, []archive.RepairTarget{{Server: w.numbers[harmed[s.A%len(harmed)]]}})
			}
		}},
		{"status", 1, func(w *world, m *machine, _ step) { w.checkAlarms(m) }},
		{"advice", 2, func(w *world, m *machine, s step) {
			if advice := adviceIn(w.sync(m, s)); len(advice) > 0 {
				_ = w.follow(m, s, advice[s.A%len(advice)])
			}
		}},
		{"idle", 1, (*world).idle},
		{"wait", 1, func(_ *world, _ *machine, s step) { time.Sleep(time.Duration(s.A) * time.Second / 4) }},
		{"stop", 2, func(_ *world, m *machine, _ step) { m.close() }},
		{"race", 1, (*world).race},
	}
}

// concluded reports whether a command got as far as a verdict.
func concluded(err error) bool {
	return err == nil || errors.Is(err, archive.ErrDegraded) || errors.Is(err, archive.ErrLost)
}

func (w *world) sync(m *machine, s step) error {
	err := w.maintain(m, s, "sync", func(ctx context.Context, a *archive.Archive) error {
		_, err := a.Sync(ctx)
		return err
	})

	if m.noteStored(err); err == nil && !m.follows {
		w.vouched(m)
	} else if concluded(err) {
		w.checkMargin(m)
	}
	return err
}

func (w *world) fsck(m *machine, s step, o archive.CheckOptions) error {
	err := w.maintain(m, s, fmt.Sprintf("fsck (full %t, repair %t)", o.Full, o.Repair), func(ctx context.Context, a *archive.Archive) error {
		_, err := a.Check(ctx, o)
		return err
	})

	if status, ok := m.status(false); ok && err == nil && o.Full && slices.Equal(urlsOf(status), w.urls) && !w.contested {
		w.rotten = false
	}
	if concluded(err) {
		w.checkMargin(m)
	}
	return err
}

func (w *world) repair(m *machine, s step, targets []archive.RepairTarget) error {
	calm, old := w.calm() && !m.follows, slices.Clone(w.urls)
	newest := w.newestIn(old...)
	for _, target := range targets {
		if target.To != "" {
			w.forgetStored()
		}
		calm = calm && target.To != "" && w.place(target.To).snapshot() == nil
	}

	err := w.maintain(m, s, fmt.Sprintf("repair %v", targets), func(ctx context.Context, a *archive.Archive) error {
		_, err := a.Repair(ctx, archive.RepairOptions{Servers: targets})
		return err
	})
	for i, url := range old {
		switch {
		case len(old) != len(w.urls) || url == w.urls[i]:
		case !concluded(err) && !m.canRead(url):
			w.unfinished = true
			w.markHarmed(i) // what was rebuilt counts once it is committed
		case !concluded(err):
			w.unfinished = true
		case w.contested && !m.canRead(url) && w.hasOnlyCopyOfACommit(url):
			w.retire(url)
			w.markHarmed(i) // the user has given up what no home here knew of
		case w.newestIn(url) <= newest && (w.harmed[i] || !m.canWrite(url)):
			w.retire(url)
		}
	}
	if calm && len(targets) == len(w.urls) && !concluded(err) && !errors.Is(err, errKilled) {
		w.fail("remedies need no room", "%v", err)
	}
	return err
}

// move takes one server, two, or all to new places, which may be partial copies.
func (w *world) move(m *machine, s step) {
	var targets []archive.RepairTarget

	for _, server := range w.pick([]int{1, 1, 2, len(w.urls)}[s.A%4], s) {
		url := w.newPlace()
		if s.B%4 == 0 {
			w.place(url).objects = thinned(w.place(w.urls[server]).snapshot(), s)
		}
		targets = append(targets, archive.RepairTarget{Server: w.numbers[server], To: url})
	}
	_ = w.repair(m, s, targets)
}

func (w *world) gc(m *machine, s step, keep time.Duration) error { return w.thin(m, s, keep, 0) }

// thin keeps the last few snapshots of each name, or with 0 all.
func (w *world) thin(m *machine, s step, keep time.Duration, last int) error {
	w.expire(m, last)
	calm, began := w.calm() && !m.follows, time.Now()
	err := w.maintain(m, s, fmt.Sprintf("gc --keep %v --keep-last %d", keep, last), func(ctx context.Context, a *archive.Archive) error {
		_, err := a.GC(ctx, archive.GCOptions{Keep: keep, Snapshots: archive.Retention{Last: last}})
		return err
	})
	if calm && err == nil {
		w.checkCollected(m, began)
	}
	if calm && keep == 0 && !concluded(err) && !errors.Is(err, errKilled) {
		w.fail("remedies need no room", "%v", err)
	}
	return err
}

// idle leaves a mount alone for long enough that its checker sweeps.
func (w *world) idle(m *machine, s step) {
	m.close()
	m.options = archive.Options{Checker: true, IdleAfter: time.Second, CheckEvery: 5 * time.Second}

	_ = w.maintain(m, s, "idle", func(context.Context, *archive.Archive) error {
		time.Sleep(time.Duration(2+s.A/4) * time.Second)
		return nil
	})
	m.options = archive.Options{}
	m.close()
}

// newHome recovers on another machine, from some of the present addresses or of the first.
// It may be unable to reach the others.
func (w *world) newHome(s step, follows bool) bool {
	known := w.urls
	if s.C%4 == 0 {
		known = w.first
	}

	var urls []string
	for _, server := range w.pick(w.enough()+s.A%(w.spare()+1), s) {
		if server < len(known) {
			urls = append(urls, known[server])
		}
	}

	if s.C%4 == 1 {
		urls = w.weakest(w.urls, w.enough())
	}

	m := w.newMachine()
	m.follows = follows
	for _, url := range w.urls {
		if s.B%4 == 0 && !slices.Contains(urls, url) {
			m.cutOff[url] = true
		}
	}
	return w.settleIn(m, s, urls)
}

// takeOverApart recovers on a machine that reaches only the servers which have been away.
func (w *world) takeOverApart(_ *machine, s step) {
	m := w.newMachine()

	var urls []string
	for _, url := range w.urls {
		p := w.place(url)
		p.edit(func() {
			if m.cutOff[url] = !p.away; p.away {
				p.away, urls = false, append(urls, url)
			}
		})
	}

	if len(urls) >= w.quorum {
		w.settleIn(m, s, urls)
	}
}

func (w *world) settleIn(m *machine, s step, urls []string) bool {
	w.add(m, false)
	if w.recover(m, s, urls, false) != nil {
		m.close()
		w.homes = slices.DeleteFunc(w.homes, func(other *machine) bool { return other == m })
		return false
	}
	return true
}

func (w *world) recover(m *machine, s step, urls []string, force bool) error {
	m.close()
	clear(m.expected)
	w.contested = w.contested || !m.follows

	before := w.picture()
	m.start()
	err := m.finish(fmt.Sprintf("recover %v (follower %t, force %t)", urls, m.follows, force), m.limited(func(ctx context.Context) error {
		return w.withKeys(func(keyFile string) error {
			_, err := archive.Recover(ctx, m.dir, forced(archive.RecoverOptions{URLs: urls, KeyFile: keyFile, ReadOnly: m.follows}, force))
			return err
		})
	}))

	if err == nil && !m.follows {
		w.prefer(m)
		w.forkSnapshots(before, m)
	}
	// Servers that have all gone back to before a rotation are of no use to a home with the later key.
	outlived := err != nil && len(w.keys) > 1 && strings.Contains(err.Error(), "or a later one of this")
	if w.checkNotLowered(before, s); (errors.Is(err, archive.ErrLost) || outlived) && w.overrun && !m.follows {
		panic(errOver)
	}
	return err
}

// race lets two homes write and sync at the same time.
func (w *world) race(_ *machine, s step) {
	if len(w.homes) < 2 || w.homes[1].follows {
		w.clone(w.homes[0])
	}

	racers := slices.Clone(w.homes[:2])
	for i, m := range racers {
		if w.write(m, nameOf(s.A+i*s.B), w.random(s.C)); m.archive == nil {
			return
		}
	}

	var (
		group   sync.WaitGroup
		results [2]error
	)
	for i, m := range racers {
		m.edit(func() { m.jitter = rand.New(rand.NewPCG(uint64(s.B*60+s.C), uint64(i))) })
		group.Go(func() {
			results[i] = m.limited(func(ctx context.Context) error { _, err := m.archive.Sync(ctx); return err })
		})
	}
	group.Wait()

	for i, m := range racers {
		m.edit(func() { m.jitter = nil })
		if m.finish("sync", results[i]) != nil {
			continue
		}

		// The other may have committed since, so only the promise is kept.
		for c := range m.owed {
			c.promised = true
		}
	}
}

// maintain runs a command that may change the servers, and checks that it does no harm.
func (w *world) maintain(m *machine, s step, name string, command func(context.Context, *archive.Archive) error) error {
	before := w.picture()
	known, _ := m.status(false)

	err := m.do(name, command)
	if status, ok := m.status(false); ok {
		w.learnRoster(known, status)
		w.learnMoves(known, status)
	}

	// A server that was replaced because it could not be read gave nothing before either.
	for _, url := range before.urls {
		if !slices.Contains(w.urls, url) && !m.canRead(url) {
			before.places[url] = nil
		}
	}

	w.checkNotLowered(before, s)
	return err
}

// learnMoves follows a server that a home has taken from its present place to a newer one.
func (w *world) learnMoves(before, after archive.Status) {
	for _, server := range after.Servers {
		i := slices.Index(w.numbers, server.Server)
		if i < 0 || !slices.Contains(urlsOf(before), w.urls[i]) {
			continue
		}

		if url := w.urls[i]; len(server.URL) > len(url) || (len(server.URL) == len(url) && server.URL > url) {
			w.urls[i] = server.URL
		}
	}
}

// retire deals with an old place that could not be told of its successor. k of those would pass
// for the archive, whatever the engine did, so the user erases all but k-1.
func (w *world) retire(old string) {
	if w.untold++; w.untold >= w.quorum {
		p := w.place(old)
		p.edit(func() { p.objects, p.listed = objects{}, nil })
	}
}

func (w *world) hasOnlyCopyOfACommit(url string) bool {
	for name, data := range w.place(url).snapshot() {
		has := func(other string) bool { return bytes.Equal(w.place(other).snapshot()[name], data) }
		if strings.HasPrefix(name, catalog.LogDir) && !slices.ContainsFunc(w.urls, has) {
			return true
		}
	}
	return false
}

func (w *world) newestIn(urls ...string) (number uint64) {
	for _, url := range urls {
		for name := range w.place(url).snapshot() {
			if at, ok := catalog.ParseCommitName(name); ok {
				number = max(number, at.Number)
			}
		}
	}
	return number
}
