package sim

import (
	"context"
	"fmt"
	"slices"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
)

// passphrases is what the user knows of them.
type passphrases struct {
	// kept are those of which one must open the archive: the last that was set, and any
	// whose change was left unfinished since. It is empty until one has been set.
	kept []string
	all  []string
	// setBy is the home that set the last.
	setBy *machine
}

func (w *world) passwd(m *machine, s step) error {
	former, fresh := w.passphrases.all, fmt.Sprintf("passphrase %d", len(w.passphrases.all))
	w.passphrases.all = append(former, fresh)
	if len(w.passphrases.kept) > 0 {
		w.passphrases.kept = append(w.passphrases.kept, fresh)
	}

	err := w.maintain(m, s, "key passwd", func(ctx context.Context, a *archive.Archive) error { return a.SetPassphrase(ctx, fresh) })
	if err != nil {
		return err
	}
	w.passphrases.kept, w.passphrases.setBy = []string{fresh}, m

	// A listing that lags can hide a key that this home has never seen.
	if status, ok := m.status(false); ok && !w.inTrouble() && w.opens(urlsOf(status), former) {
		w.fail("a former passphrase opens nothing", "one of %q does", former)
	}
	return nil
}

// opens reports whether some places give the key for one of the passphrases.
func (w *world) opens(urls, tried []string) bool {
	var stores []cloudio.Store
	for _, url := range urls {
		stores = append(stores, link{place: &place{objects: w.place(url).snapshot()}})
	}

	return slices.ContainsFunc(tried, func(passphrase string) bool {
		_, err := catalog.UnwrapKey(context.Background(), stores, passphrase)
		return err == nil
	})
}

// checkPassphrase is for servers that a sync has vouched for.
func (w *world) checkPassphrase(m *machine, urls []string) {
	// No commit names the key, so another home learns of it only from a listing.
	if m != w.passphrases.setBy && w.keyIsUnlisted() {
		return
	}

	if kept := w.passphrases.kept; len(kept) > 0 && !w.opens(urls, kept) {
		w.fail("after sync, the passphrase opens any k servers", "none of %q opens %v", kept, urls)
	}
}

// keyIsUnlisted reports whether some servers have the newest key, and the listings of all those lag behind it.
func (w *world) keyIsUnlisted() bool {
	newest, listed := "", false

	for _, url := range w.urls {
		p := w.place(url)
		for name := range p.snapshot() {
			if _, isKey := catalog.ParseKeyName(name); !isKey || name < newest {
				continue
			}
			newest, listed = name, listed && name == newest
			p.edit(func() { listed = listed || p.listed == nil || p.listed[name] != nil })
		}
	}
	return newest != "" && !listed
}
