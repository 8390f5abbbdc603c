package dir

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path"
	"syscall"

	"github.com/fmsrfs/fmsrfs/cloudio"
)

const objectMode = 0o600

func (s *store) Put(ctx context.Context, name string, data []byte) error {
	return s.put(ctx, name, data, os.Rename)
}

// PutNew implements cloudio.ExclusiveStore.
func (s *store) PutNew(ctx context.Context, name string, data []byte) error {
	return s.put(ctx, name, data, renameIfFree)
}

// A renamer gives a temporary file its name.
type renamer func(temporary, name string) error

func (s *store) put(ctx context.Context, name string, data []byte, rename renamer) error {
	if err := cloudio.CheckName(name); err != nil {
		return err
	}

	local := false
	file, err := step(ctx, s, 0, func() (*os.File, error) {
		file, err := s.createTemporary(name)
		local = err == nil && onLocalDisk(file)

		return file, err
	}, discard)
	if err != nil {
		return s.failure(ctx, "put", name, err)
	}

	if local {
		err = write(file, data, 0)
	} else {
		err = s.writeCopies(ctx, file, data)
	}
	if err == nil {
		err = s.doStep(ctx, len(data), func() error { return s.publish(ctx, file, name, rename) })
	}

	if ctx.Err() != nil || errors.Is(err, errHung) {
		go discard(file)
	} else if err != nil {
		_ = s.doStep(ctx, 0, func() error { discard(file); return nil })
	}

	return s.failure(ctx, "put", name, err)
}

// writeCopies can abandon a write without leaving the caller's buffer in the
// kernel's hands.
func (s *store) writeCopies(ctx context.Context, file *os.File, data []byte) error {
	bounce := bounceBuffers.Get().(*[bounceSize]byte)

	for offset := 0; offset < len(data); offset += bounceSize {
		piece := bounce[:copy(bounce[:], data[offset:])]
		if err := s.doStep(ctx, len(piece), func() error { return write(file, piece, int64(offset)) }); err != nil {
			return err // the buffer may still be in use, so it is not put back
		}
	}
	bounceBuffers.Put(bounce)

	return nil
}

// renameIfFree uses a hard link, which even NFS makes exclusively. A filesystem
// without links, such as exFAT, gets a look and a rename.
func renameIfFree(temporary, name string) error {
	if os.Link(temporary, name) == nil {
		return os.Remove(temporary)
	}
	if _, err := os.Lstat(name); err == nil {
		return errTaken
	}

	return os.Rename(temporary, name)
}

func (s *store) createTemporary(name string) (*os.File, error) {
	const flags = os.O_WRONLY | os.O_CREATE | os.O_EXCL
	temporary := fmt.Sprintf("%s.%016x.tmp", s.path(name), rand.Uint64())

	file, err := os.OpenFile(temporary, flags, objectMode)
	if !errors.Is(err, fs.ErrNotExist) {
		return file, err
	}

	if err := s.makeSubdirectory(path.Dir(name)); err != nil {
		return nil, err
	}

	return os.OpenFile(temporary, flags, objectMode)
}

// makeSubdirectory makes dir and its parents, but never the root.
func (s *store) makeSubdirectory(dir string) error {
	if dir == "." {
		return nil
	}
	if err := s.makeSubdirectory(path.Dir(dir)); err != nil {
		return err
	}

	s.durable.Delete(dir)
	if err := os.Mkdir(s.path(dir), directoryMode); !errors.Is(err, fs.ErrExist) {
		return err
	}

	return nil
}

// publish gives the file its name, once its content is on the disk.
func (s *store) publish(ctx context.Context, file *os.File, name string, rename renamer) error {
	if err := file.Sync(); err != nil {
		return err
	}
	if err := file.Close(); err != nil {
		return err
	}
	if err := ctx.Err(); err != nil {
		return err
	}

	if err := rename(file.Name(), s.path(name)); err != nil {
		return err
	}

	dir := path.Dir(name)
	if err := syncDirectory(s.path(dir)); err != nil {
		return err
	}

	return s.syncAncestors(dir)
}

// syncAncestors makes the way to dir durable. That dir exists proves nothing:
// whoever made it may not have got this far yet, or may have crashed.
func (s *store) syncAncestors(dir string) error {
	if _, ok := s.durable.Load(dir); ok || dir == "." {
		return nil
	}

	parent := path.Dir(dir)
	if err := syncDirectory(s.path(parent)); err != nil {
		return err
	}
	if err := s.syncAncestors(parent); err != nil {
		return err
	}
	s.durable.Store(dir, true)

	return nil
}

func syncDirectory(path string) error {
	dir, err := openDirectory(path)
	if err != nil {
		return err
	}
	defer dir.Close()

	// Some network filesystems cannot sync a directory, and do not need to.
	err = dir.Sync()
	if errors.Is(err, syscall.EINVAL) || errors.Is(err, errors.ErrUnsupported) {
		return nil
	}

	return err
}

// discard drops a temporary file. If that fails, List still shows it.
func discard(file *os.File) {
	_ = file.Close()
	_ = os.Remove(file.Name())
}
