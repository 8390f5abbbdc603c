package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"syscall"

	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/localfs"
	"github.com/fmsrfs/fmsrfs/internal/base/paths"
	"github.com/fmsrfs/fmsrfs/internal/base/progress"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// arrival is the archive's side of a Put or Restore.
type arrival struct {
	*transfer
	// allSound means that no file needs a look at its blobs before it is left as it is.
	allSound bool
}

func newArrival(a *Copier, o Options) arrival {
	return arrival{newTransfer(a, o), a.Blobs.Health.CanLeanOnAll()}
}

// slot is a name in the archive that is to be filled.
type slot struct {
	tree.Name // the root has an empty one
	trail     *tree.Trail
	// old is what has the name; its number is 0 if nothing does.
	old tree.Node
}

// fileError is one file's own trouble. Any other error ends the transfer.
type fileError struct{ error }

func (e fileError) Unwrap() error { return e.error }

func ofFile(err error) error {
	if err == nil {
		return nil
	}
	return fileError{err}
}

func isOfFile(err error) bool {
	// The tree refuses a name with a bare errno; the local disk's are wrapped.
	_, refused := err.(syscall.Errno) //nolint:errorlint // see above
	return refused || errors.As(err, new(fileError))
}

// destination returns the slot that dest stands for, and makes the directories above it. As
// in cp, a file goes into a directory under its own name, base.
func (v arrival) destination(dest, base string, isDir bool) (slot, error) {
	existing, err := v.a.Tree.Resolve(dest)
	if err == nil && !existing.IsDir() && isDir && !v.Delete {
		return slot{}, fmt.Errorf("%q in the archive: %w; choose another destination", dest, syscall.ENOTDIR)
	}
	// A mirror under the source's own name follows it when it changes its type.
	mirror := v.Delete && dest == base
	if !isDir && !mirror && (paths.NamesDirectory(dest) || (err == nil && existing.IsDir())) {
		if base == "" {
			return slot{}, errkind.Invalidf("%q in the archive is a directory; end the destination with the file's name", dest)
		}
		dest = path.Join(dest, base)
	}

	at := slot{Name: tree.Name{Dir: tree.Root}, trail: tree.TrailFrom(dest)}
	if at.old, err = v.a.Tree.Stat(tree.Root); err != nil {
		return at, err
	}

	spec := tree.Spec{Mode: syscall.S_IFDIR | 0o755, UID: uint32(os.Getuid()), GID: uint32(os.Getgid())}
	for _, part := range tree.Split(dest) {
		var dir uint64
		if at.old.Number != 0 && !at.old.IsDir() {
			err = syscall.ENOTDIR
		} else if dir, err = v.directory(at, spec); err == nil {
			at.Name = tree.Name{Dir: dir, Name: part}
			at.old, err = v.occupant(at.Name)
		}
		if err != nil {
			return at, fmt.Errorf("%q in the archive: %w", dest, err)
		}
	}

	if !isDir && !mirror && at.old.IsDir() {
		return at, fmt.Errorf("%q in the archive: %w; choose another destination", dest, syscall.EISDIR)
	}
	return at, nil
}

func (v arrival) occupant(name tree.Name) (tree.Node, error) {
	n, err := v.a.Tree.Lookup(name.Dir, name.Name)
	if errors.Is(err, fs.ErrNotExist) {
		return tree.Node{}, nil
	}
	return n, err
}

// directory returns the directory in a slot, which it makes if need be. In a dry run that one has the number 0.
func (v arrival) directory(at slot, spec tree.Spec) (uint64, error) {
	if at.old.IsDir() {
		return at.old.Number, nil
	}
	if at.old.Number != 0 {
		if err := v.remove(context.Background(), at.trail, at.Name); err != nil {
			return 0, err
		}
	}
	if v.DryRun {
		return 0, nil
	}

	n, err := v.a.Tree.Create(at.Dir, at.Name.Name, spec)
	if errors.Is(err, fs.ErrExist) {
		if n, err = v.a.Tree.Lookup(at.Dir, at.Name.Name); err == nil && !n.IsDir() {
			err = syscall.ENOTDIR
		}
	}
	v.touched(at.Name, n.Number)
	return n.Number, err
}

// remove removes a file or a tree, if it is there.
func (v arrival) remove(ctx context.Context, trail *tree.Trail, name tree.Name) error {
	n, err := v.occupant(name)
	switch {
	case err != nil || n.Number == 0:
		return err
	case !v.DryRun:
		return v.a.Tree.RemoveAll(ctx, name, v.deleted)
	case !n.IsDir():
		v.deleted()
		v.plan("delete", trail.String())
		return nil
	}

	return v.a.Tree.EachEntry(n.Number, func(entry catalog.Entry) error {
		return cmp.Or(v.remove(ctx, trail.To(entry.Name), tree.Name{Dir: n.Number, Name: entry.Name}), ctx.Err())
	})
}

// touched announces a directory, but not its name: a process that works inside it
// would lose its path.
func (v arrival) touched(name tree.Name, dir uint64) { v.a.Tree.Announce(name.Dir, "", dir) }

// isSound reports whether an archived file can stay as the only copy of its content.
func (v arrival) isSound(n tree.Node) bool {
	return v.allSound || n.Stored == 0 || v.a.Tree.EachExtent(n.Number, func(e catalog.Extent) error {
		if !v.a.Blobs.Has(e.Blob) {
			return segment.ErrLost
		}
		return nil
	}) == nil
}

// place makes anything but a directory, and gives it its name once fill has made
// it whole. It returns what it made.
func (v arrival) place(ctx context.Context, at slot, spec tree.Spec, fill func(number uint64) error) (tree.Node, error) {
	n, err := v.a.Tree.CreateUnnamed(at.Dir, spec)
	if err != nil {
		return n, err
	}
	defer v.a.Tree.Forget(n.Number) //nolint:errcheck // the next start removes it if it got no name

	if err := fill(n.Number); err != nil {
		return n, err
	}
	if n, err = v.a.Tree.Stat(n.Number); err != nil {
		return n, err
	}
	return n, v.name(ctx, n.Number, at, n.Stored)
}

// name puts an inode in a slot, or in a dry run pretends to. bytes is the content that came with it.
func (v arrival) name(ctx context.Context, number uint64, at slot, bytes int64) error {
	if at.old.IsDir() {
		if err := v.remove(ctx, at.trail, at.Name); err != nil {
			return err
		}
	}

	if v.DryRun {
		v.plan("copy", at.trail.String())
	} else if err := v.a.Tree.Replace(number, at.Dir, at.Name.Name); err != nil {
		return err
	} else {
		v.a.Tree.Announce(at.Dir, at.Name.Name, number)
	}

	v.copied(bytes)
	return nil
}

// link gives an inode of this transfer one more name.
func (v arrival) link(ctx context.Context, number uint64, at slot) error {
	if number != 0 && at.old.Number == number {
		v.unchanged(0)
		return nil
	}
	return v.name(ctx, number, at, 0)
}

// setMetadata is for a new inode, and matchMetadata for one that may have it already.
func (v arrival) setMetadata(ctx context.Context, number uint64, like catalog.Inode, xattrs []localfs.Xattr) error {
	return ofXattrs(v.a.Tree.SetMetadata(ctx, number, like, xattrs))
}

func (v arrival) matchMetadata(ctx context.Context, at slot, number uint64, like catalog.Inode, xattrs []localfs.Xattr) error {
	if v.DryRun {
		return nil
	}
	defer v.touched(at.Name, number)

	return ofXattrs(v.a.Tree.Match(ctx, number, like, xattrs))
}

func ofXattrs(err error) error {
	if errors.Is(err, tree.ErrXattrRefused) {
		return ofFile(err)
	}
	return err
}

// mayMatch reports whether a file's metadata can be brought up to date where it is. With more
// names, that would change the others too.
func (v arrival) mayMatch(n tree.Node, like catalog.Inode, xattrs []localfs.Xattr) bool {
	if n.Links == 1 {
		return true
	}

	old, err := v.a.Tree.AllXattrs(n)
	return err == nil && n.HasAttrs(like) && localfs.SameXattrs(old, xattrs)
}

// finish syncs. Files that are left out weigh more than a degraded write.
func (v arrival) finish(ctx context.Context, finish Finish) (Result, error) {
	var syncErr error
	if !v.DryRun {
		syncErr = finish(progress.Without(ctx), len(v.score.Failed))
	}

	result, err := v.result()
	if errors.Is(syncErr, errkind.ErrDegraded) {
		return result, cmp.Or(err, syncErr)
	}
	return result, cmp.Or(syncErr, err)
}

// watchUpload counts as done what is no longer waiting in the spool.
func (v arrival) watchUpload(ctx context.Context) (stop func()) {
	return v.watch(ctx, "put", func() int64 { return max(v.moved.Load()-v.a.Unsent(), 0) })
}
