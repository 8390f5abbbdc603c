package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"

	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/localfs"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// arrival is the archive's side of a Put or Restore.
type arrival struct{ *transfer }

// fileError is one file's own trouble. Any other error ends the transfer.
type fileError struct{ error }

func (e fileError) Unwrap() error { return e.error }

func ofFile(err error) error {
	if err == nil {
		return nil
	}
	return fileError{err}
}

// judge lists a file's own trouble, and returns what must end the transfer.
func (v arrival) judge(path string, err error) error {
	// The tree refuses a name with a bare errno; the local disk's are wrapped.
	_, refused := err.(syscall.Errno) //nolint:errorlint // see above

	if refused || errors.As(err, new(fileError)) {
		v.fail(path, err)
		return nil
	}
	return err
}

// makeParents returns the name that dest stands for; the root has an empty one.
func (v arrival) makeParents(dest string, isDir bool) (tree.Name, error) {
	name := tree.Name{Dir: tree.Root}

	if existing, err := v.a.Tree.Resolve(dest); err == nil && existing.IsDir() && !isDir {
		return name, fmt.Errorf("%q in the archive: %w; end the destination with the file's name", dest, syscall.EISDIR)
	} else if err == nil && !existing.IsDir() && isDir {
		return name, fmt.Errorf("%q in the archive: %w; choose another destination", dest, syscall.ENOTDIR)
	}

	spec := tree.Spec{Mode: syscall.S_IFDIR | 0o755, UID: uint32(os.Getuid()), GID: uint32(os.Getgid())}
	for _, part := range tree.Split(dest) {
		dir, err := v.directory(name, spec)
		if err != nil {
			return name, fmt.Errorf("%q in the archive: %w", dest, err)
		}
		name = tree.Name{Dir: dir, Name: part}
	}
	return name, nil
}

// directory returns the directory of that name, which it makes if need be.
func (v arrival) directory(name tree.Name, spec tree.Spec) (uint64, error) {
	if name.Name == "" {
		return name.Dir, nil
	}

	n, err := v.a.Tree.Create(name.Dir, name.Name, spec)
	if errors.Is(err, fs.ErrExist) {
		if n, err = v.a.Tree.Lookup(name.Dir, name.Name); err == nil && !n.IsDir() {
			err = syscall.ENOTDIR
		}
	}
	v.touched(name, n.Number)
	return n.Number, err
}

// touched announces a directory, but not its name: a process that works inside it
// would lose its path.
func (v arrival) touched(name tree.Name, dir uint64) { v.a.Tree.Announce(name.Dir, "", dir) }

// place makes anything but a directory, and gives it its name once fill has made
// it whole.
func (v arrival) place(name tree.Name, spec tree.Spec, fill func(number uint64) error) (uint64, error) {
	n, err := v.a.Tree.CreateUnnamed(name.Dir, spec)
	if err != nil {
		return 0, err
	}
	defer v.a.Tree.Forget(n.Number) //nolint:errcheck // the next start removes it if it got no name

	if err := fill(n.Number); err != nil {
		return 0, err
	}
	return n.Number, v.name(n.Number, name)
}

func (v arrival) name(number uint64, name tree.Name) error {
	if err := v.a.Tree.Replace(number, name.Dir, name.Name); err != nil {
		return err
	}

	v.arrived(number, name)
	return nil
}

func (v arrival) arrived(number uint64, name tree.Name) {
	v.files.Add(1)
	v.a.Tree.Announce(name.Dir, name.Name, number)
}

func (v arrival) setMetadata(ctx context.Context, number uint64, like catalog.Inode, xattrs []localfs.Xattr) error {
	err := v.a.Tree.SetMetadata(ctx, number, like, xattrs)
	if errors.Is(err, tree.ErrXattrRefused) {
		return ofFile(err)
	}
	return err
}

// finish syncs. Files that are left out weigh more than a degraded write.
func (v arrival) finish(ctx context.Context) (Result, error) {
	syncErr := v.a.Sync(ctx)

	result, err := v.result()
	if errors.Is(syncErr, errkind.ErrDegraded) {
		return result, cmp.Or(err, syncErr)
	}
	return result, cmp.Or(syncErr, err)
}
