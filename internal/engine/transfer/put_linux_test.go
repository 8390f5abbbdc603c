package transfer_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

func put(t *testing.T, h *rig.Home, src *rig.Local, o archive.PutOptions) archive.TransferResult {
	t.Helper()

	result, err := h.Put(h.Ctx, src.Dir, "/", o)
	rig.Must(t, err)
	return result
}

func patterns(t *testing.T, lines ...string) *archive.Patterns {
	t.Helper()

	p, err := archive.NewPatterns(lines...)
	rig.Must(t, err)
	return p
}

func TestAnUnchangedBackupChangesOnlyItsSnapshot(t *testing.T) {
	h, src := rig.New(t), rig.NewLocal(t, "a", "d/b", "d/e/c")
	src.Write("large", rig.Random(5<<20))
	src.Write("empty", nil)
	rig.Must(t, errors.Join(os.Link(src.Path("a"), src.Path("d/link")), os.Symlink("a", src.Path("symlink")), os.Truncate(src.Path("d/b"), 1<<20)))
	_ = unix.Setxattr(src.Path("d/e/c"), "user.note", []byte("x"), 0) // where the filesystem has them
	h.BackUpTree(src)

	// The second has no memory of the first.
	for _, home := range []func() *rig.Home{func() *rig.Home { return h }, func() *rig.Home { return h.Recovered(archive.RecoverOptions{}) }} {
		h = home()
		before, commit := h.Stored(1), h.State().Commit
		result := h.BackUpTree(src)

		commits, err := h.History(h.Ctx)
		last := commits[len(commits)-1]
		if rig.Must(t, err); result.Unchanged != 7 || result.Files != 7 || last.Number != commit+1 || last.Changes != 1 || h.Stored(1)-before > 4096 {
			t.Errorf("got %+v and %+v after commit %d, with %d more bytes", result, last, commit, h.Stored(1)-before)
		}
	}
}

func TestPutMissesNoChange(t *testing.T) {
	when := time.Unix(1e9, 0)
	edit := func(h *rig.Home, name string, change func(n tree.Node) error) {
		n, err := h.Tree.Resolve(name)
		rig.Must(t, errors.Join(err, change(n), rig.Err(h.Tree.SetAttrs(h.Ctx, n.Number, tree.Attrs{Modified: &when}))))
	}

	for name, change := range map[string]func(*rig.Home, *rig.Local){
		"new content behind the old size and time": func(_ *rig.Home, src *rig.Local) { src.Write("d/f", rig.Random(100)) },
		"swapped directories": func(_ *rig.Home, src *rig.Local) {
			rig.Must(t, unix.Renameat2(unix.AT_FDCWD, src.Path("d"), unix.AT_FDCWD, src.Path("e"), unix.RENAME_EXCHANGE))
			src.Files["d/f"], src.Files["e/f"] = src.Files["e/f"], src.Files["d/f"]
		},
		"an edit in the archive": func(h *rig.Home, _ *rig.Local) {
			edit(h, "d/f", func(n tree.Node) error {
				file, err := h.Tree.Open(n.Number)
				return errors.Join(err, file.WriteAt(h.Ctx, []byte("other"), 9), file.Close(h.Ctx))
			})
		},
		"a removal in the archive": func(h *rig.Home, _ *rig.Local) { h.Remove("d/f") },
		"lost shards": func(h *rig.Home, _ *rig.Local) {
			h.Erase("data", 1, 2, 3)
			rig.WantError(t, h.TrySync(), archive.ErrLost)
		},
		"a file and a directory that change places": func(_ *rig.Home, src *rig.Local) {
			src.Remove("d")
			src.Write("d", rig.Random(10))
			src.Remove("e/f")
			src.Write("e/f/g", rig.Random(10))
		},
	} {
		t.Run(name, func(t *testing.T) {
			h, src := rig.New(t), rig.NewLocal(t, "d/f", "e/f")
			put(t, h, src, archive.PutOptions{})
			change(h, src)
			put(t, h, src, archive.PutOptions{})
			h.Follower().Holds(src.Files)
		})
	}
}

func TestPutFollowsMetadataAndLinks(t *testing.T) {
	h, src := rig.New(t), rig.NewLocal(t, "a", "c")
	rig.Must(t, os.Link(src.Path("a"), src.Path("b")))
	put(t, h, src, archive.PutOptions{})

	// a and b part, and c gets a second name.
	src.Remove("b")
	src.Write("b", src.Files["a"])
	rig.Must(t, errors.Join(os.Chmod(src.Path("b"), 0o600), os.Chmod(src.Path("c"), 0o400), os.Link(src.Path("c"), src.Path("d"))))
	put(t, h, src, archive.PutOptions{})

	var got []string
	rig.Must(t, h.List(h.Ctx, "/", archive.ListOptions{}, func(e archive.Entry) error {
		got = append(got, fmt.Sprintf("%s %o %d", e.Name, e.Mode, e.Links))
		return nil
	}))
	if want := []string{"a 644 1", "b 600 1", "c 400 2", "d 400 2"}; !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}

func TestDeleteRemovesWhatIsGoneOrExcluded(t *testing.T) {
	h, src := rig.New(t), rig.NewLocal(t, "gone/deep/f", "a.tmp", "keep.tmp", "build/o", "sub/build", "cache/junk", "fake/kept", "é.txt")
	src.Write("cache/CACHEDIR.TAG", []byte("Signature: 8a477f597d28d172789f06886806bc55\n"))
	src.Write("fake/CACHEDIR.TAG", []byte("no signature"))
	put(t, h, src, archive.PutOptions{})

	all := maps.Clone(src.Files)
	src.Remove("gone")
	o := archive.PutOptions{Exclude: patterns(t, "*.tmp", "!keep.tmp", "build/", "e\u0301.txt"), ExcludeCaches: true}

	put(t, h, src, o)
	o.Delete, o.DryRun = true, true
	commit, planned := h.State().Commit, put(t, h, src, o)
	if h.Holds(all); planned.Deleted != 5 || len(planned.Planned) != 5 || h.State().Commit != commit || h.State().PendingBytes != 0 {
		t.Errorf("the dry run gave %+v", planned)
	}

	o.DryRun = false
	if result := put(t, h, src, o); result.Deleted != 5 {
		t.Errorf("got %+v", result)
	}
	for _, name := range []string{"a.tmp", "build/o", "cache/junk", "é.txt"} {
		delete(src.Files, name)
	}
	h.Follower().Holds(src.Files)
}

func TestBackupRefusesAnEmptySourceUnlessForced(t *testing.T) {
	h, src := rig.New(t), rig.NewLocal(t, "d/f")
	files := maps.Clone(src.Files)
	h.BackUpTree(src)

	src.Remove("d/f")
	rig.WantError(t, rig.Err(h.Backup(h.Ctx, src.Dir, "/", archive.BackupOptions{})), nil, "--force")
	h.Holds(files)

	rig.Must(t, rig.Err(h.Backup(h.Ctx, src.Dir, "/", archive.BackupOptions{Force: true})))
	h.Holds(rig.Files{})
}

// The first file is larger than the spool may run ahead, so the others wait for an upload.
func TestFilesThatChangeOrVanishDuringAPut(t *testing.T) {
	h, src := rig.New(t), rig.NewLocal(t, "b/vanishes", "c")
	put(t, h, src, archive.PutOptions{})
	src.Write("a", rig.Random(7<<20))

	var once sync.Once
	h.Trouble(faults.Only(faults.Put, "data/", func(context.Context, faults.Op, string) error {
		once.Do(func() {
			src.Remove("b")
			src.Write("a", rig.Random(5<<20))
		})
		return nil
	}), 1)

	result := put(t, h, src, archive.PutOptions{Delete: true})
	if h.Holds(src.Files); !slices.Equal(result.Vanished, []string{src.Path("b")}) || result.Changed != nil {
		t.Errorf("got %+v", result)
	}
}

func TestAFileThatNeverHoldsStillIsStoredAndListed(t *testing.T) {
	h, src := rig.New(t), rig.NewLocal(t)
	src.Write("log", rig.Random(5<<20))

	h.Trouble(faults.Only(faults.Put, "data/", func(context.Context, faults.Op, string) error {
		log, err := os.OpenFile(src.Path("log"), os.O_WRONLY, 0)
		return errors.Join(err, rig.Err(log.Write(rig.Random(5<<20))), log.Close())
	}), 1)

	result := put(t, h, src, archive.PutOptions{})
	if !slices.Equal(result.Changed, []string{src.Path("log")}) || result.Files != 1 {
		t.Errorf("got %+v", result)
	}

	h.Back()
	src.Write("log", rig.Random(5<<20))
	put(t, h, src, archive.PutOptions{})
	h.Holds(src.Files)
}

func TestNoTreeIsTooDeep(t *testing.T) {
	const depth = 300 // more than stay open, and far more than a path can name
	h, src, out := rig.New(t), rig.NewLocal(t), rig.NewLocal(t)
	deepest := strings.Repeat(strings.Repeat("n", 100)+"/", depth)

	root, err := os.OpenRoot(src.Dir)
	rig.Must(t, err)
	defer root.Close()
	rig.Must(t, errors.Join(root.MkdirAll(deepest, 0o755), root.WriteFile(deepest+"f", []byte("deep"), 0o644), root.Link(deepest+"f", "z")))

	put(t, h, src, archive.PutOptions{})
	for range 2 {
		rig.Must(t, rig.Err(h.Get(h.Ctx, "/", out.Dir, archive.GetOptions{})))
	}

	copied, err := os.OpenRoot(out.Dir)
	rig.Must(t, err)
	defer copied.Close()

	deep, deepErr := copied.Stat(deepest + "f")
	top, topErr := copied.Stat("z")
	if rig.Must(t, errors.Join(deepErr, topErr)); !os.SameFile(deep, top) || put(t, h, src, archive.PutOptions{}).Unchanged != 2 {
		t.Error("the deepest file is not the one at the top, or has changed")
	}
}

func TestAStreamThatBreaksOffChangesNothing(t *testing.T) {
	h, data := rig.New(t), rig.Random(3<<20)
	rig.Must(t, rig.Err(h.PutStream(h.Ctx, bytes.NewReader(data), "d/f")))

	broken := io.MultiReader(bytes.NewReader(rig.Random(100)), iotest.ErrReader(io.ErrUnexpectedEOF))
	rig.WantError(t, rig.Err(h.PutStream(h.Ctx, broken, "d/f")), io.ErrUnexpectedEOF)
	h.Holds(rig.Files{"d/f": data})
}
