package sim

import (
	"bytes"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
)

func accidents() []operation {
	troubled := func(change func(*place, step)) func(*world, *machine, step) {
		return func(w *world, _ *machine, s step) {
			_, p := w.server(s.A)
			p.edit(func() { change(p, s) })
		}
	}

	return []operation{
		{"away", 2, troubled(func(p *place, _ step) { p.away = true })},
		{"outage", 1, func(w *world, _ *machine, s step) {
			for _, server := range w.pick(1+s.A%w.spare(), s) {
				_, p := w.server(server)
				p.edit(func() { p.away = true })
			}
		}},
		{"next-away", 1, func(w *world, _ *machine, s step) {
			w.endTroubles()
			_, p := w.server(s.A)
			p.edit(func() { p.away, p.unplugged = true, s.B%2 == 1 })
		}},
		{"unplug", 1, troubled(func(p *place, _ step) { p.away, p.unplugged = true, true })},
		{"read-only", 1, troubled(func(p *place, _ step) { p.readOnly = true })},
		{"small-reads", 1, troubled(func(p *place, s step) { p.maxRead = 1000 + 200*s.B })},
		{"late-listing", 1, troubled(func(p *place, _ step) { p.listed = maps.Clone(p.objects) })},
		{"full", 1, (*world).fill},
		{"cut-off", 1, func(w *world, m *machine, s step) {
			for _, server := range w.pick(1+s.A%w.spare(), s) {
				m.edit(func() { m.cutOff[w.urls[server]] = true })
			}
		}},
		{"back", 2, troubled(func(p *place, _ step) { p.trouble = trouble{} })},
		{"all-back", 4, func(w *world, _ *machine, _ step) { w.endTroubles() }},

		{"back-up-servers", 1, func(w *world, _ *machine, _ step) { w.backUpServers() }},
		{"wipe", 1, func(w *world, _ *machine, s step) {
			w.harm(s, false, func(*place) objects { return objects{} })
		}},
		{"roll-back", 2, func(w *world, _ *machine, s step) {
			w.harm(s, false, func(p *place) objects {
				return maps.Clone(append(p.backups, objects{})[s.B%max(len(p.backups), 1)])
			})
		}},
		{"partial-copy", 1, func(w *world, _ *machine, s step) {
			w.harm(s, w.setup.Listed > 0, func(p *place) objects { return thinned(p.objects, s) })
		}},
		{"rot", 1, func(w *world, _ *machine, s step) {
			w.harm(s, true, func(p *place) objects { return rotted(p.objects, s) })
		}},

		{"junk", 1, troubled(litter)},

		{"kill", 1, func(_ *world, m *machine, _ step) { m.kill() }},
		{"kill-soon", 2, func(_ *world, m *machine, s step) { m.edit(func() { m.killAt = 1 + s.A>>(s.B%3) }) }},
		{"clock", 1, func(w *world, _ *machine, s step) {
			w.skew.Add(int64(s.A-30) * int64([]time.Duration{time.Minute, 24 * time.Hour}[s.B%2]))
		}},
		{"back-up-home", 1, func(w *world, m *machine, _ step) { m.backups = append(m.backups, w.copyOf(m)) }},
		{"restore-home", 1, (*world).restoreHome},
		{"back-up-machine", 1, func(w *world, m *machine, _ step) {
			m.whole, m.ownServer, m.ownNumber = w.copyOf(m), w.place(w.urls[0]).snapshot(), w.numbers[0]
		}},
		{"restore-machine", 1, (*world).restoreMachine},
		{"clone", 1, func(w *world, m *machine, _ step) { w.clone(m) }},
		{"lose-home", 1, (*world).loseHome},
		{"damage-home", 1, (*world).damageHome},
	}
}

func (w *world) endTroubles() {
	for _, p := range w.allPlaces() {
		p.edit(func() { p.trouble = trouble{} })
	}
	for _, m := range w.homes {
		m.edit(func() { clear(m.cutOff) })
	}
}

func (w *world) fill(_ *machine, s step) {
	for _, server := range w.pick([]int{1, len(w.urls)}[s.A%2], s) {
		p := w.place(w.urls[server])
		p.edit(func() { p.capacity = p.objects.size() + 1 + s.B*s.B*10 })
	}
}

func (w *world) backUpServers() {
	for _, url := range w.urls {
		p := w.place(url)
		p.edit(func() { p.backups = append(p.backups, maps.Clone(p.objects)) })
	}
}

// harm replaces what a server holds. It seldom goes beyond what the code can bear, after
// which there is less to promise. The server's listing is then of what it has.
func (w *world) harm(s step, silent bool, replace func(*place) objects) {
	server, p := w.server(s.A)
	if !w.harmed[server] && len(w.harmed) >= w.spare() && s.C%6 != 0 {
		return
	}

	p.edit(func() { p.objects, p.listed = replace(p), nil })
	w.rotten = w.rotten || silent
	w.markHarmed(server)
}

func (w *world) markHarmed(server int) {
	w.harmed[server] = true
	w.forgetStored()
	w.note("server %d is harmed", w.numbers[server])

	if len(w.harmed) > w.spare() {
		w.giveUpLost()
	}
}

// giveUpLost is for when more servers are harmed than the code bears.
func (w *world) giveUpLost() {
	w.overrun, w.passphrases.kept, w.snapshots = true, nil, nil

	left := w.recovered(w.picture(), w.urls, nil)
	for _, c := range w.contents {
		c.released = c.released || !left.has(c)
	}
}

// litter gives a server objects that no home wrote, under the names that are still free.
func litter(p *place, s step) {
	names := []string{"notes.txt", fmt.Sprintf("log/000000ff-%016x-%012x", s.B, s.C)}
	for i := range uint64(s.B % 6) {
		names = append(names, catalog.ClaimName(i+2), fmt.Sprintf("keys/%08x-%016x", 100+i, s.A*60+s.C))
	}

	for _, name := range names {
		if _, taken := p.objects[name]; !taken && p.objects[catalog.DescriptorName] != nil && p.versions == nil {
			p.objects[name] = bytes.Repeat([]byte{'j'}, 128)
		}
	}
}

// thinned returns what an interrupted copy leaves: some objects, of which one may be cut short.
func thinned(all objects, s step) objects {
	random, kept := rand.New(rand.NewPCG(uint64(s.B), uint64(s.C))), objects{}
	onlyShards := random.IntN(2) == 0

	for _, name := range slices.Sorted(maps.Keys(all)) {
		switch chance := random.IntN(12); {
		case chance > 3 || (onlyShards && !strings.HasPrefix(name, "data/")):
			kept[name] = all[name]
		case chance == 0:
			kept[name] = all[name][:len(all[name])/2]
		}
	}
	return kept
}

func rotted(all objects, s step) objects {
	random, kept := rand.New(rand.NewPCG(uint64(s.B), uint64(s.C))), maps.Clone(all)

	for _, name := range slices.Sorted(maps.Keys(all)) {
		if data := bytes.Clone(all[name]); len(data) > 0 && random.IntN(4) == 0 {
			data[random.IntN(len(data))] ^= 0x55
			kept[name] = data
		}
	}
	return kept
}

func (w *world) copyOf(m *machine) string {
	m.bury()
	dir := w.newDir()
	w.must(copyHome(m.dir, dir))
	return dir
}

func (w *world) restoreHome(m *machine, s step) {
	if len(m.backups) > 0 {
		w.restore(m, m.backups[s.A%len(m.backups)])
	}
}

// restoreMachine restores a home together with the first server, which is on the same disk unless
// that one has been removed since.
func (w *world) restoreMachine(m *machine, s step) {
	if m.whole == "" {
		return
	}

	w.restore(m, m.whole)
	if s.A = 0; m.ownNumber == w.numbers[0] {
		w.harm(s, false, func(*place) objects { return maps.Clone(m.ownServer) })
	}
}

func (w *world) restore(m *machine, backup string) {
	m.close()
	m.forget()
	w.contested, w.homeHarmed = true, true
	w.must(copyHome(backup, m.dir))
}

func (w *world) clone(m *machine) {
	twin := &machine{w: w, dir: w.copyOf(m), follows: m.follows, settings: m.settings, cutOff: make(map[string]bool)}
	twin.forget()
	w.contested = w.contested || !m.follows
	w.add(twin, false)
}

func (w *world) loseHome(m *machine, s step) {
	m.kill()
	if m.follows || !w.newHome(s, false) {
		return
	}

	w.homeHarmed = true
	w.homes = slices.DeleteFunc(w.homes, func(other *machine) bool { return other == m })
}

// damageHome alters, cuts or removes any one file.
func (w *world) damageHome(m *machine, s step) {
	// The end of a journal that was never synced can go without a trace, as in a power cut.
	if m.open() != nil {
		return // one file at a time
	}
	m.close()
	w.must(os.RemoveAll(filepath.Join(m.dir, "cache")))

	var files []string
	w.must(filepath.WalkDir(m.dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() && (s.C%2 == 0 || strings.Contains(path, "/spool/")) {
			files = append(files, path)
		}
		return err
	}))
	if len(files) == 0 {
		return
	}

	file := files[s.A%len(files)]
	data, err := os.ReadFile(file)
	w.must(err)

	if filepath.Base(file) == "config.toml" && m.settings == nil {
		m.settings = bytes.Clone(data)
	}

	how := "removed"
	switch used := len(bytes.TrimRight(data, "\x00")); {
	case s.C%5 == 0 || used == 0:
		w.must(os.Remove(file))
	case s.C%5 == 1:
		how = "cut"
		w.must(os.Truncate(file, int64(used*s.B/60)))
	default:
		how = "altered"
		data[used*s.B/60] ^= 0x04
		w.must(os.WriteFile(file, data, 0o600))
	}

	w.note("%s is %s", strings.TrimPrefix(file, w.root), how)
	w.homeHarmed = true
	clear(m.expected)
}

// knots are accidents with a command in their middle, which single steps too seldom line up.
func knots() []operation {
	while := func(w *world, s step, work func()) {
		_, p := w.server(s.A)
		p.edit(func() { p.away, p.unplugged = true, s.C%2 == 1 })
		work()
		p.edit(func() { p.away, p.unplugged = false, false })
	}

	return []operation{
		{"degraded-write", 1, func(w *world, m *machine, s step) {
			while(w, s, func() {
				w.write(m, nameOf(s.B), w.random(s.C))
				_ = w.sync(m, s)
			})
			m.close()
		}},
		{"repair-in-outage", 1, func(w *world, m *machine, s step) {
			while(w, s, func() {
				server, _ := w.server(s.B)
				w.harm(step{A: s.B, C: 1}, false, func(*place) objects { return objects{} })
				_ = w.repair(m, s, []archive.RepairTarget{{Server: w.numbers[server]}})
			})
			m.close()
		}},
	}
}
