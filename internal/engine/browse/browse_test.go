package browse_test

import (
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// state is what each path holds: a content, and its mode.
type state map[string][2]string

func stateOf(t *testing.T, h *rig.Home) state {
	s := state{}
	rig.Must(t, h.List(h.Ctx, "/", archive.ListOptions{Recursive: true}, func(e archive.Entry) (err error) {
		content := []byte("directory")
		if !e.Mode.IsDir() {
			content, err = h.Read(e.Name)
		}
		s[e.Name] = [2]string{string(content), e.Mode.String()}
		return err
	}))
	return s
}

func (s state) changesTo(later state) map[string]string {
	changes := make(map[string]string)
	for name, now := range later {
		if old, had := s[name]; !had {
			changes[name] = "added"
		} else if old[0] != now[0] {
			changes[name] = "modified"
		} else if old[1] != now[1] {
			changes[name] = "metadata"
		}
	}
	for name := range s {
		if _, has := later[name]; !has {
			changes[name] = "removed"
		}
	}
	return changes
}

// stir makes a random change. Many are impossible, and do nothing.
func stir(h *rig.Home, random *rand.Rand) {
	pick := func() (tree.Name, tree.Node) {
		dir, _ := h.Tree.Resolve([]string{"", "", "a", "b", "a/b"}[random.IntN(5)])
		name := tree.Name{Dir: dir.Number, Name: string(rune('a' + random.IntN(4)))}
		n, _ := h.Tree.Lookup(name.Dir, name.Name)
		return name, n
	}
	name, n := pick()
	other, _ := pick()

	switch random.IntN(9) {
	case 0, 1:
		_, _ = h.Tree.Create(name.Dir, name.Name, tree.Spec{Mode: syscall.S_IFDIR | 0o755})
	case 2, 3, 4:
		if n.Number == 0 {
			n, _ = h.Tree.Create(name.Dir, name.Name, tree.Spec{Mode: syscall.S_IFREG | 0o644})
		}
		if file, err := h.Tree.Open(n.Number); err == nil && n.IsRegular() {
			_ = errors.Join(file.WriteAt(h.Ctx, rig.Random(20), 0), file.Close(h.Ctx))
		}
	case 5:
		_ = h.Tree.Rename(name, other, tree.RenameReplace)
	case 6:
		_, _ = h.Tree.Link(n.Number, other.Dir, other.Name)
	case 7:
		_, _ = h.Tree.SetAttrs(h.Ctx, n.Number, tree.Attrs{Mode: new(uint32(0o700 + random.IntN(8)))})
	default:
		_ = h.Tree.RemoveAll(h.Ctx, name, func() {})
	}
}

func TestDiffFindAndVersionsAgreeWithPlainListings(t *testing.T) {
	h, random := rig.New(t), rand.New(rand.NewPCG(testenv.Seed(t), 0))
	states := make(map[uint64]state) // by commit; 0 is the present

	for round := range 12 {
		for range 8 {
			stir(h, random)
		}
		if h.Synced(); round%3 != 1 {
			s, err := h.CreateSnapshot(h.Ctx, "s")
			rig.Must(t, err)
			states[s.Commit] = stateOf(t, h)
		}
	}
	rig.Must(t, rig.Err(h.GC(h.Ctx, archive.GCOptions{})))

	states[0] = stateOf(t, h)
	agree(t, h.Follower(), states)

	h.Away(1, 2)
	for range 8 {
		stir(h, random)
	}
	states[0] = stateOf(t, h)
	agree(t, h, states)
}

func agree(t *testing.T, h *rig.Home, states map[uint64]state) {
	t.Helper()

	for from, before := range states {
		for to, after := range states {
			got := make(map[string]string)
			rig.Must(t, h.Diff(h.Ctx, archive.Point{Commit: from}, archive.Point{Commit: to}, func(c archive.Change) error { got[c.Path] = c.Kind; return nil }))

			if want := before.changesTo(after); !maps.Equal(got, want) {
				t.Fatalf("from %d to %d: got %v, want %v", from, to, got, want)
			}
		}
	}

	found := make(map[string]archive.Match)
	rig.Must(t, h.Find(h.Ctx, "*", func(m archive.Match) error {
		if _, twice := found[m.Path]; twice {
			t.Errorf("%s is found twice", m.Path)
		}
		found[m.Path] = m
		return nil
	}))

	for commit, s := range states {
		for name, held := range s {
			if _, present := states[0][name]; found[name].Path == "" || found[name].Deleted == present || found[name].Commit < commit {
				t.Fatalf("%s is in commit %d, and find gives %+v", name, commit, found[name])
			}

			versions, err := h.Versions(h.Ctx, name)
			versions = slices.DeleteFunc(versions, func(v archive.Version) bool { return v.Commit > commit })
			if rig.Must(t, err); commit == 0 || held[0] == "directory" {
				continue
			}

			var content strings.Builder
			if err := h.Cat(h.Ctx, name, archive.Point{Commit: versions[len(versions)-1].Commit}, &content); err != nil || content.String() != held[0] {
				t.Fatalf("%s in commit %d is not the last of %+v: %v", name, commit, versions, err)
			}
		}
	}
}

func TestUsageCountsEachContentOnce(t *testing.T) {
	const size, slack = 100_000, 200
	h := rig.New(t)

	h.Append("a/copy", h.Store("a/f", size))
	h.Store("b/old", 2*size)
	h.Synced()
	h.Remove("b/old")
	h.Rename("a/f", "a/g")
	h.Synced()

	for name, want := range map[string][2]int64{"/": {size, 2 * size}, "a": {size, 0}, "b/old": {0, 2 * size}} {
		got, err := h.Usage(h.Ctx, name)
		if rig.Must(t, err); (got.LiveBytes-want[0])/slack != 0 || (got.HistoryBytes-want[1])/slack != 0 {
			t.Errorf("%s: got %+v", name, got)
		}
	}

	status, err := h.Status(h.Ctx, archive.StatusOptions{Backups: true})
	if rig.Must(t, err); (status.LiveBytes-size)/slack != 0 || (status.HistoryBytes-2*size)/slack != 0 {
		t.Errorf("status has %d live and %d", status.LiveBytes, status.HistoryBytes)
	}
}
