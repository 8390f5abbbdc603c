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
	if err := cloudio.CheckName(name); err != nil {
		return err
	}

	return s.failure(ctx, "put", name, s.put(ctx, name, data))
}

func (s *store) put(ctx context.Context, name string, data []byte) error {
	file, err := detach(ctx, s.threads, func() (*os.File, error) { return s.createTemporary(name) }, discard)
	if err != nil {
		return err
	}

	// Not detached, because data is ours only until we return.
	if err := write(file, data); err != nil {
		discard(file)

		return err
	}

	if err := s.do(ctx, func() error { return s.publish(ctx, file, name) }); err != nil {
		if ctx.Err() != nil {
			go discard(file)
		} else {
			discard(file)
		}

		return err
	}

	return nil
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
func (s *store) publish(ctx context.Context, file *os.File, name string) error {
	if err := file.Sync(); err != nil {
		return err
	}
	if err := file.Close(); err != nil {
		return err
	}
	if err := ctx.Err(); err != nil {
		return err
	}

	if err := os.Rename(file.Name(), s.path(name)); err != nil {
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
