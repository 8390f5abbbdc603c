package tree_test

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"strings"
	"syscall"
	"testing"

	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

func TestRename(t *testing.T) {
	h := rig.New(t)
	files := rig.Files{"d/f": h.Store("d/f", 10), "d/sub/g": h.Store("d/sub/g", 10), "h": h.Store("h", 10)}
	h.Name("empty/x")

	for _, c := range []struct {
		from, to string
		mode     tree.RenameMode
		want     error
	}{
		{"none", "x", tree.RenameReplace, syscall.ENOENT},
		{"d", "d/sub/d", tree.RenameReplace, syscall.EINVAL},
		{"h", "d", tree.RenameReplace, syscall.EISDIR},
		{"d", "h", tree.RenameReplace, syscall.ENOTDIR},
		{"empty", "d", tree.RenameReplace, syscall.ENOTEMPTY},
		{"h", "d/f", tree.RenameNoReplace, syscall.EEXIST},
		{"h", "none", tree.RenameExchange, syscall.ENOENT},
		{"h", strings.Repeat("x", tree.MaxName+1), tree.RenameReplace, syscall.ENAMETOOLONG},
	} {
		rig.WantError(t, h.Tree.Rename(h.Name(c.from), h.Name(c.to), c.mode), c.want)
	}
	h.Holds(files)

	rig.Must(t, h.Tree.Rename(h.Name("h"), h.Name("d/sub"), tree.RenameExchange))
	rig.Must(t, h.Tree.Rename(h.Name("d"), h.Name("empty"), tree.RenameReplace))
	h.Holds(rig.Files{"empty/f": files["d/f"], "empty/sub": files["h"], "h/g": files["d/sub/g"]})

	if root, _ := h.Tree.Stat(tree.Root); root.Links != 4 || root.Size != 2 {
		t.Errorf("the root has %d links and %d entries", root.Links, root.Size)
	}
}

func TestAFileOutlivesItsNamesUntilItIsForgotten(t *testing.T) {
	h := rig.New(t)
	data := h.Store("a", 10)
	n, _ := h.Tree.Resolve("a")
	rig.Must(t, rig.Err(h.Tree.Link(n.Number, tree.Root, "b")))
	h.Remove("a")
	h.Holds(rig.Files{"b": data})

	file, err := h.Tree.Open(n.Number)
	rig.Must(t, errors.Join(err, h.Tree.Unlink(tree.Root, "b")))
	got := make([]byte, 20)
	if count, err := file.ReadAt(h.Ctx, got, 0); !bytes.Equal(got[:count], data) {
		t.Errorf("read %d bytes, with error %v", count, err)
	}

	rig.Must(t, errors.Join(file.Close(h.Ctx), h.Tree.Forget(n.Number)))
	if _, err := h.Tree.Stat(n.Number); !tree.IsGone(err) {
		t.Errorf("got %v", err)
	}
}

func TestContentFollowsASliceOfBytes(t *testing.T) {
	const limit = 100_000
	h, random := rig.New(t), rand.New(rand.NewPCG(testenv.Seed(t), 0))
	model := h.Store("f", 1)
	n, _ := h.Tree.Resolve("f")

	resize := func(size int) { model = append(model, make([]byte, max(size-len(model), 0))...)[:size] }
	for range 5 {
		file, err := h.Tree.Open(n.Number)
		rig.Must(t, err)

		for range 30 {
			start := random.IntN(limit)
			end := start + 1 + random.IntN(limit/5)

			switch random.IntN(5) {
			case 0:
				resize(start)
				err = rig.Err(h.Tree.SetAttrs(h.Ctx, n.Number, tree.Attrs{Size: new(int64(start))}))
			case 1:
				clear(model[min(start, len(model)):min(end, len(model))])
				err = file.PunchHole(h.Ctx, int64(start), int64(end))
			case 2:
				err = file.Flush(h.Ctx)
			default:
				resize(max(end, len(model)))
				copy(model[start:], rig.Random(end-start))
				err = file.WriteAt(h.Ctx, model[start:end], int64(start))
			}
			rig.Must(t, err)
			h.Holds(rig.Files{"f": model})
		}

		rig.Must(t, errors.Join(file.Flush(h.Ctx), file.Close(h.Ctx)))
		h.Open()
		h.Holds(rig.Files{"f": model})
	}
}

func TestExtendedAttributes(t *testing.T) {
	files := rig.New(t).Tree
	set := func(value []byte, mode tree.XattrMode) error { return files.SetXattr(tree.Root, "user.a", value, mode) }

	rig.WantError(t, set(nil, tree.XattrReplace), tree.ErrNoXattr)
	rig.Must(t, set([]byte("one"), tree.XattrCreate))
	rig.WantError(t, set(nil, tree.XattrCreate), syscall.EEXIST)
	rig.WantError(t, set(make([]byte, tree.MaxXattrValue+1), tree.XattrAny), nil)

	if value, err := files.Xattr(tree.Root, "user.a"); string(value) != "one" {
		t.Errorf("got %q, %v", value, err)
	}
	rig.Must(t, files.RemoveXattr(tree.Root, "user.a"))
	if root, _ := files.Stat(tree.Root); root.Xattrs != 0 {
		t.Errorf("%d bytes still count", root.Xattrs)
	}
}
