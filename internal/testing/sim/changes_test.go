package sim

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

const maxSimulated = 7 // servers

// changes are the steps that only some histories have.
func changes() []operation {
	return []operation{
		{"server-add", 3, (*world).addServers},
		{"server-remove", 3, func(w *world, m *machine, s step) {
			var numbers []int
			for _, server := range w.pick(1+s.A%5/4, s) {
				numbers = append(numbers, w.numbers[server])
			}
			_ = w.removeServers(m, s, archive.RemoveServersOptions{Servers: numbers, Cancel: s.B%12 == 11})
		}},
		{"remove-troubled", 1, func(w *world, m *machine, s step) {
			if server := slices.IndexFunc(w.urls, func(url string) bool { return !m.canWrite(url) }); server >= 0 {
				w.addServers(m, step{})
				_ = w.removeServers(m, s, archive.RemoveServersOptions{Servers: []int{w.numbers[min(server, len(w.urls)-1)]}})
			}
		}},
		{"reshape", 3, func(w *world, m *machine, s step) {
			width := max(2, len(w.urls)-s.A%3)
			_ = w.reshape(m, s, archive.ReshapeOptions{Width: width, Need: 1 + s.B%(width-1), Code: []string{"fmsr", "fmsr", "rs"}[s.C%3], Lower: true})
		}},
		{"balance", 2, func(w *world, m *machine, s step) { _ = w.reshape(m, s, archive.ReshapeOptions{}) }},
		{"rotate", 2, (*world).rotate},
	}
}

func (w *world) addServers(m *machine, s step) {
	var urls []string
	for range min(1+s.A%3/2, maxSimulated-len(w.urls)) {
		urls = append(urls, w.newPlace())
	}

	if len(urls) > 0 {
		_ = w.alter(m, s, fmt.Sprintf("server add %v", urls), func(ctx context.Context, a *archive.Archive) error {
			_, err := a.AddServers(ctx, archive.AddOptions{URLs: urls, Lock: w.lock()})
			return err
		})
	}
}

func (w *world) removeServers(m *machine, s step, o archive.RemoveServersOptions) error {
	urls, harmed := slices.Clone(w.urls), maps.Clone(w.harmed)
	w.forgetStored()

	err := w.alter(m, s, fmt.Sprintf("server remove %v (cancel %t)", o.Servers, o.Cancel), func(ctx context.Context, a *archive.Archive) error {
		_, err := a.RemoveServers(ctx, o)
		return err
	})

	w.retireRemoved(m, urls, harmed)
	return err
}

// retireRemoved deals with the places that were servers before a command.
func (w *world) retireRemoved(m *machine, urls []string, harmed map[int]bool) {
	for i, url := range urls {
		switch {
		case slices.Contains(w.urls, url):
		case w.contested && !m.canRead(url) && w.hasOnlyCopyOfACommit(url):
			panic(errOver) // the user has given up what no home here knew of
		case harmed[i] || !m.canWrite(url):
			w.retire(url)
		}
	}
}

func (w *world) reshape(m *machine, s step, o archive.ReshapeOptions) error {
	urls, harmed := slices.Clone(w.urls), maps.Clone(w.harmed)
	w.forgetStored()

	err := w.alter(m, s, fmt.Sprintf("reshape %+v", o), func(ctx context.Context, a *archive.Archive) error {
		_, err := a.Reshape(ctx, o)
		return err
	})

	status, ok := m.status(false)
	if ok && err == nil && status.PendingBytes == 0 && len(status.Layouts) != 1 {
		w.fail("a reshape leaves one layout", "%+v", status.Layouts)
	}

	w.retireRemoved(m, urls, harmed)
	return err
}

// alter is maintain for a command that needs no room but its own, and so works when nothing is wrong.
func (w *world) alter(m *machine, s step, name string, command func(context.Context, *archive.Archive) error) error {
	calm := w.calm() && !m.follows && !slices.ContainsFunc(w.urls, func(url string) bool { return !m.canWrite(url) })
	w.spread = true

	err := w.maintain(m, s, name, command)
	if calm && !concluded(err) && !errors.Is(err, errKilled) && !errors.Is(err, archive.ErrInvalid) && !strings.Contains(err.Error(), "first run `fmsrfs reshape`") {
		w.fail("a change works when nothing is wrong", "%v", err)
	}
	return err
}

func (w *world) rotate(m *machine, s step) {
	former, file := w.keyFile(), filepath.Join(w.root, fmt.Sprintf("key-%d", w.step))
	reencrypt := s.A%2 == 0

	w.keys, w.asked = append(w.keys, file), lastRecover{}
	kept := w.passphrases.kept
	w.passphrases.kept = nil

	run := func() error {
		return w.alter(m, s, fmt.Sprintf("key rotate (reencrypt %t)", reencrypt), func(ctx context.Context, a *archive.Archive) error {
			_, err := a.RotateKey(ctx, archive.RotateOptions{NewKeyFile: file, Reencrypt: reencrypt})
			return err
		})
	}

	err := run()
	if errors.Is(err, errKilled) && s.B%2 == 0 {
		err = run()
	}

	if _, missing := os.Stat(file); missing != nil {
		w.keys, w.passphrases.kept = w.keys[:len(w.keys)-1], kept
		return
	}

	status, ok := m.status(false)
	if !ok || err != nil {
		return
	}

	if f := w.recoverWithKey(w.reader(w.picture(), urlsOf(status), nil), archive.RecoverOptions{URLs: urlsOf(status)}, former); f.err == nil && !sameKey(former, m.keyFile()) {
		w.fail("a former key opens nothing", "it gives %v", f.files)
	}
	if reencrypt && status.OldKeySegments > 0 && status.PendingBytes == 0 {
		w.fail("all kept data is sealed anew", "%d segments are not", status.OldKeySegments)
	}
}

func (m *machine) keyFile() string { return filepath.Join(m.dir, "key") }

func sameKey(a, b string) bool {
	x, errA := os.ReadFile(a)
	y, errB := os.ReadFile(b)
	return errA == nil && errB == nil && bytes.Equal(x, y)
}

// withKeys tries the keys that the user has kept, the newest first.
func (w *world) withKeys(try func(keyFile string) error) (err error) {
	for i, file := range slices.Backward(w.keys) {
		if _, missing := os.Stat(file); missing != nil {
			continue
		}

		failure := try(file)
		if i == len(w.keys)-1 || errors.Is(err, archive.ErrWrongKey) || err == nil {
			err = failure
		}
		if !errors.Is(failure, archive.ErrWrongKey) {
			return failure
		}
	}
	return err
}

// learnRoster follows a home that has added or removed servers, if it had the present ones.
func (w *world) learnRoster(before, after archive.Status) {
	if len(after.Layouts) > 0 && slices.Equal(urlsOf(before), w.urls) {
		w.setServers(after)
	}

	for _, layout := range after.Layouts {
		w.margin, w.quorum = min(w.margin, layout.Width-layout.Need), min(w.quorum, layout.Need)
	}
	if len(w.harmed) > w.spare() && !w.overrun {
		w.overrun, w.passphrases.kept = true, nil // what the new layout has cost shows as lowered redundancy
	}
}

// setServers keeps what is known of the servers that stay.
func (w *world) setServers(s archive.Status) {
	harmed := make(map[int]bool)
	var numbers []int

	for i, server := range s.Servers {
		if numbers = append(numbers, server.Server); w.harmed[slices.Index(w.numbers, server.Server)] {
			harmed[i] = true
		}
	}

	if !slices.Equal(numbers, w.numbers) {
		w.urls, w.numbers, w.harmed = urlsOf(s), numbers, harmed
	}
}

// settleLayouts takes the margin from a home that a sync has vouched for.
func (w *world) settleLayouts(s archive.Status) {
	w.setServers(s)

	w.margin = len(w.urls)
	for _, layout := range s.Layouts {
		w.margin = min(w.margin, layout.Width-layout.Need)
	}
}

// subsets visits the ways to choose count of so many, until visit is true.
func subsets(total, count int, visit func([]int) bool) bool {
	for set := range 1 << total {
		if chosen := segment.ServerSet(set).Indexes(); len(chosen) == count && visit(chosen) {
			return true
		}
	}
	return false
}
