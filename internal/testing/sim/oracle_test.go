package sim

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"maps"
	"math/rand/v2"
	"os"
	"regexp"
	"slices"
	"strings"
	"unsafe"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
)

// picture is what all places hold at one moment.
type picture struct {
	urls   []string
	places map[string]objects
	wanted []*content
	// kept are the contents of snapshots.
	kept []*content
}

func (w *world) picture() picture {
	p := picture{urls: slices.Clone(w.urls), places: make(map[string]objects), wanted: w.wanted(), kept: w.inSnapshots()}
	for url, place := range w.allPlaces() {
		p.places[url] = place.snapshot()
	}
	return p
}

// found is what a recover gave.
type found struct {
	err error
	// files has nil for a file that was never written to its end.
	files      map[string]*content
	unreadable []string
	snapshots  []snapshot
}

func (f found) has(c *content) bool { return slices.Contains(slices.Collect(maps.Values(f.files)), c) }

// keeps is has for the present and the snapshots together.
func (f found) keeps(c *content) bool {
	return f.has(c) || slices.ContainsFunc(f.snapshots, func(s snapshot) bool { return found{files: s.files}.has(c) })
}

// recovered finds what some places really hold, whatever their troubles: it recovers from copies of
// them on a new machine, and reads all files. Those in catalogOnly give no shards.
func (w *world) recovered(p picture, urls, catalogOnly []string) found {
	// Objects never change in place, so their addresses tell whether this was asked before.
	var question uint64
	for _, url := range urls {
		for name, data := range p.places[url] {
			if !slices.Contains(catalogOnly, url) || !strings.HasPrefix(name, "data/") {
				question += maphash.Comparable(w.hashSeed, heldObject{url, name, unsafe.SliceData(data), len(data)})
			}
		}
	}

	if question != w.asked.question || w.asked.of.places == nil {
		w.asked = lastRecover{question, p, w.recoverAnew(p, urls, catalogOnly)}
	}
	return w.asked.found
}

type heldObject struct {
	url, name string
	data      *byte
	size      int
}

// lastRecover holds its picture, so that no other object gets one of those addresses.
type lastRecover struct {
	question uint64
	of       picture
	found    found
}

func (w *world) recoverAnew(p picture, urls, catalogOnly []string) found {
	return w.recoverWith(w.reader(p, urls, catalogOnly), archive.RecoverOptions{URLs: urls})
}

func (w *world) reader(p picture, urls, catalogOnly []string) context.Context {
	return w.process(func(url string) cloudio.Store {
		held := p.places[url]
		if slices.Contains(catalogOnly, url) {
			held = maps.Clone(held)
			maps.DeleteFunc(held, func(name string, _ []byte) bool { return strings.HasPrefix(name, "data/") })
		}
		return link{place: &place{objects: held, trouble: trouble{away: !slices.Contains(urls, url), readOnly: true}}}
	})
}

// recoverWith reads all files in a new, read-only home.
func (w *world) recoverWith(ctx context.Context, o archive.RecoverOptions) (f found) {
	f.err = w.withKeys(func(keyFile string) error {
		f = w.recoverWithKey(ctx, o, keyFile)
		return f.err
	})
	return f
}

func (w *world) recoverWithKey(ctx context.Context, o archive.RecoverOptions, keyFile string) (f found) {
	o.KeyFile, o.ReadOnly = keyFile, true
	dir := w.newDir()
	defer os.RemoveAll(dir)

	var a *archive.Archive
	if _, f.err = archive.Recover(ctx, dir, o); f.err == nil {
		a, f.err = archive.Open(ctx, dir, archive.Options{})
	}
	if f.err != nil {
		return f
	}
	defer a.Close()

	f.snapshots = w.readSnapshots(ctx, a)
	f.files = make(map[string]*content)
	f.err = eachFile(ctx, a, "", func(name string) {
		if data, err := readFile(ctx, a, name); err == nil {
			f.files[name] = w.identify(name, data)
		} else {
			f.unreadable = append(f.unreadable, name)
		}
	})
	return f
}

// weakest returns count of some addresses, the harmed servers' first.
func (w *world) weakest(urls []string, count int) []string {
	order := rand.New(rand.NewPCG(uint64(len(w.places)), uint64(len(w.contents)))).Perm(len(urls))
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(w.strength(urls[a]), w.strength(urls[b])) })

	var chosen []string
	for _, i := range order[:min(count, len(order))] {
		chosen = append(chosen, urls[i])
	}
	return chosen
}

// strength is lower for a place that holds less.
func (w *world) strength(url string) int {
	if w.harmed[slices.Index(w.urls, url)] {
		return 0
	}
	return len(w.place(url).snapshot())
}

// vouched checks the promise of a sync that has succeeded: that k servers give all back.
func (w *world) vouched(m *machine) {
	const promise = "after sync, any k servers give the model"

	status, ok := m.status(false)
	if !ok {
		return
	}

	urls := urlsOf(status)
	if w.isSplit(urls) {
		panic(errOver)
	}
	w.settleLayouts(status)
	w.urls = slices.Clone(urls)

	// The user drops the key of a rotation that came to nothing.
	if own := slices.IndexFunc(w.keys, func(file string) bool { return sameKey(file, m.keyFile()) }); own >= 0 && own < len(w.keys)-1 {
		w.keys, w.asked = w.keys[:own+1], lastRecover{}
	}

	w.prefer(m)
	if !w.rotten {
		urls = w.weakest(urls, w.enough())
	} else if w.overrun {
		return
	}

	f := w.recovered(w.picture(), urls, nil)
	if f.err != nil || len(f.unreadable) > 0 {
		w.fail(promise, "from %v: %v, and unreadable are %v", urls, f.err, f.unreadable)
	}

	if w.checkSnapshots(f, urls); !w.overrun {
		w.checkPassphrase(m, urls)
	}

	for name, want := range m.expected {
		if got, exists := f.files[name]; (got != want || exists != (want != nil)) && (want != nil || !w.contested) {
			w.fail(promise, "from %v: %s is %v, not %v", urls, name, got, want)
		}
	}
	for _, c := range w.contents {
		if (c.promised || c.stored || m.owed[c]) && !c.released && !f.has(c) {
			w.fail("nothing is lost in silence", "%v lack %v (promised %t)", urls, c, c.promised)
		}
	}

	m.forget()
	for _, name := range slices.Concat(names, mirrored) {
		if c, exists := f.files[name]; c != nil || !exists {
			m.expected[name] = c
		}
	}
	for _, c := range f.files {
		if c != nil {
			c.promised = true
		}
	}
	if !w.rotten {
		clear(w.harmed)
		w.overrun, w.troubled = false, false
	}
}

// checkMargin takes as many servers away as a home says that it can lose.
func (w *world) checkMargin(m *machine) {
	status, ok := m.status(false)

	// Once the writer has given a restored server the catalog, a follower has only its sample to go by.
	if !ok || status.CanLose == 0 || w.rotten || (m.follows && w.setup.Listed > 0) {
		return
	}

	var answering []string
	for _, url := range urlsOf(status) {
		// Behind a partition there may be a fork, of which this home cannot know.
		p, cutOff := w.place(url), false
		m.edit(func() { cutOff = m.cutOff[url] })
		p.edit(func() {
			if !p.away && !cutOff {
				answering = append(answering, url)
			}
		})
	}

	left := w.weakest(answering, max(len(answering)-status.CanLose, 0))
	f := w.recovered(w.picture(), left, nil)

	// A lost file stays on the servers until its removal is uploaded, which a kill can leave half done.
	lostAnyway := func() []string {
		if w.newestIn(answering...) <= status.Commit {
			return w.recovered(w.picture(), answering, nil).unreadable
		}
		return w.recoverWith(w.reader(w.picture(), answering, nil), archive.RecoverOptions{URLs: answering, At: archive.Point{Commit: status.Commit}}).unreadable
	}
	if f.err != nil || (len(f.unreadable) > 0 && (status.PendingBytes == 0 || len(lostAnyway()) < len(f.unreadable))) {
		w.fail("can_lose is not too high", "it is %d, but from %v: %v, and unreadable are %v", status.CanLose, left, f.err, f.unreadable)
	}
}

// checkNotLowered confirms that the shards of some servers still give what they gave before a command.
func (w *world) checkNotLowered(before picture, s step) {
	after := w.picture()
	before.kept = slices.DeleteFunc(before.kept, func(c *content) bool { return !slices.Contains(after.kept, c) })
	if len(before.wanted)+len(before.kept) == 0 || !destroys(before, after) {
		return
	}

	without := w.pick([]int{0, w.spare(), w.spare(), s.C % (w.spare() + 1)}[s.B%4], s)
	recover := func(p picture, without []int) found { return w.recovered(p, p.urls, urlsAt(p, without)) }

	// Where shards change servers, it is the number of losses that counts, and not which they are.
	wasSafe := func(has func(found, *content) bool) func(*content) bool {
		return func(c *content) bool {
			if !w.spread {
				return has(recover(before, without), c)
			}
			return !subsets(len(before.urls), len(without), func(others []int) bool { return !has(recover(before, others), c) })
		}
	}

	now := recover(after, without)
	if lost, is := commitLostIn(before, now.err); is {
		now = w.recoverWith(w.reader(after, after.urls, urlsAt(after, without)), archive.RecoverOptions{URLs: after.urls, At: archive.Point{Commit: lost - 1}})
	}

	if missing := slices.DeleteFunc(before.kept, now.keeps); len(missing) > 0 {
		if i := slices.IndexFunc(missing, wasSafe(found.keeps)); i >= 0 {
			w.fail("no command lowers redundancy", "without the shards of %v (from 0), %v is gone from its snapshot: %v", without, missing[i], now.err)
		}
	}

	missing := slices.DeleteFunc(before.wanted, now.has)
	if spared, away := w.spared(); len(missing) > 0 && w.contested && away {
		// A takeover that met only harmed servers has begun a fork. Until the merge, the others have the other side.
		missing = slices.DeleteFunc(missing, w.recovered(after, spared, urlsAt(after, without)).has)
	}
	if len(missing) > 0 {
		if i := slices.IndexFunc(missing, wasSafe(found.has)); i >= 0 {
			w.fail("no command lowers redundancy", "without the shards of %v (from 0), %v is gone: %v, %v", without, missing[i], now.err, now.unreadable)
		}
	}
}

// spared returns the servers that are not harmed, and whether all of those are away.
func (w *world) spared() (urls []string, away bool) {
	away = true
	for server, url := range w.urls {
		if p := w.place(url); !w.harmed[server] {
			urls = append(urls, url)
			p.edit(func() { away = away && p.away })
		}
	}
	return urls, away && len(urls) > 0
}

func urlsAt(p picture, servers []int) (urls []string) {
	for _, server := range servers {
		urls = append(urls, p.urls[server])
	}
	return urls
}

var commitName = regexp.MustCompile(catalog.LogDir + `[0-9a-f-]+`)

// commitLostIn returns the commit that a recover misses, if no place in p had it. A later commit
// only brings such a loss to light, and what p gave is then to be had as of the one before.
func commitLostIn(p picture, err error) (number uint64, lost bool) {
	name := commitName.FindString(fmt.Sprint(err))
	for _, held := range p.places {
		if _, had := held[name]; had {
			return 0, false
		}
	}

	at, isCommit := catalog.ParseCommitName(name)
	return at.Number, isCommit && at.Number > 1
}

// destroys reports whether anything was deleted, replaced, moved or newly committed.
func destroys(before, after picture) bool {
	commits := func(p picture) map[string]bool {
		names := make(map[string]bool)
		for _, held := range p.places {
			for name := range held {
				names[name] = strings.HasPrefix(name, "log/")
			}
		}
		maps.DeleteFunc(names, func(_ string, commit bool) bool { return !commit })
		return names
	}

	for url, held := range before.places {
		for name, data := range held {
			if now, kept := after.places[url][name]; !kept || !bytes.Equal(now, data) {
				return true
			}
		}
	}
	return !slices.Equal(before.urls, after.urls) || !maps.Equal(commits(before), commits(after))
}

// calm reports whether nothing is wrong, except that servers may be full.
func (w *world) calm() bool {
	return len(w.harmed) == 0 && !w.contested && !w.homeHarmed && !w.troubled && !w.inTrouble()
}

func (w *world) inTrouble() bool {
	calm := true

	for _, p := range w.allPlaces() {
		p.edit(func() { calm = calm && !p.away && !p.readOnly && p.readsAll() && p.listed == nil })
	}
	for _, m := range w.homes {
		m.edit(func() { calm = calm && len(m.cutOff) == 0 })
	}
	return !calm
}

// checkAlarms confirms that a server which is only full counts for reading.
func (w *world) checkAlarms(m *machine) {
	status, ok := m.status(true)
	if !ok || !w.calm() || m.follows {
		return
	}

	for _, server := range status.Servers {
		if server.State == "unreachable" || server.State == "blank" {
			w.fail("no false alarm", "server %d is %s: %s", server.Server, server.State, server.Reason)
		}
	}
}

// errOver ends a history with nothing more to promise: there are two archives, or too little of one.
var errOver = errors.New("over")

// isSplit reports whether a home uses no server that could tell it of the others.
func (w *world) isSplit(urls []string) bool {
	// The old and the new places of an interrupted move can each go on, while the server that they share is away.
	if w.unfinished && w.contested && !slices.Equal(urls, w.urls) && w.hidesAWriter(urls) {
		return true
	}

	for _, url := range urls {
		if i := slices.Index(w.urls, url); i >= 0 && !w.harmed[i] {
			return false
		}
	}
	return (w.untold > 0 || w.overrun || w.unfinished) && !slices.Equal(urls, w.urls)
}

// hidesAWriter reports whether the servers have commits of a writer of which some places have none.
func (w *world) hidesAWriter(urls []string) bool {
	writersIn := func(urls []string) (writers []catalog.Writer) {
		for _, url := range urls {
			for name := range w.place(url).snapshot() {
				if at, ok := catalog.ParseCommitName(name); ok {
					writers = append(writers, at.Writer)
				}
			}
		}
		return writers
	}

	seen := writersIn(urls)
	return slices.ContainsFunc(writersIn(w.urls), func(writer catalog.Writer) bool { return !slices.Contains(seen, writer) })
}
