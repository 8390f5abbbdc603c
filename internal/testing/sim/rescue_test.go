package sim

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// rescue copies the pending files out of a copy of a home, which may have lost all but its spool.
func (w *world) rescue(m *machine, s step) {
	home, dest := w.copyOf(m), w.newDir()
	for _, part := range []string{"index", "config.toml", "key"}[:s.A%4] {
		w.must(os.RemoveAll(filepath.Join(home, part)))
	}

	key := w.keyFile()
	if own := slices.IndexFunc(w.keys, func(file string) bool { return sameKey(file, m.keyFile()) }); own >= 0 {
		key = w.keys[own]
	}

	result, err := rescue(home, dest, key)
	w.note("rescue: %v, %v", result, err)

	copied := make(map[*content]bool)
	for _, name := range result.copied {
		data, err := os.ReadFile(filepath.Join(dest, name))
		w.must(err)
		copied[w.identify(name, data)] = true
	}

	// Without the index, a file that was only changed has no name.
	nameless := slices.ContainsFunc(result.incomplete, func(name string) bool { return strings.HasPrefix(name, "lost+found/") })
	if nameless || w.homeHarmed || w.contested || len(w.harmed) > 0 || w.unfinished {
		return
	}
	for name, want := range m.expected {
		if m.owed[want] && !copied[want] && !slices.Contains(result.incomplete, name) && !w.recovered(w.picture(), w.urls, nil).has(want) {
			w.fail("rescue gets the pending files out", "%s (%v) is neither copied, listed nor on the servers: %v", name, want, err)
		}
	}
}

type rescued struct{ copied, incomplete []string }
