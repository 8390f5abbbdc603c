// Package dir is the Store on a directory: a disk, or a network filesystem.
//
// Calls that can hang in the kernel run on goroutines of their own, so that a
// dead mount does not hold the caller past its context. The one exception is
// writing an object's bytes to a local disk, which saves copying them.
package dir

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"syscall"

	"github.com/fmsrfs/fmsrfs/cloudio"
)

const directoryMode = 0o700

var (
	errNotRegular = errors.New("not a regular file")
	errTaken      = errors.New("another object has that name")
)

type store struct {
	root string

	// threads bounds the calls in the kernel, abandoned ones included.
	threads chan struct{}

	// durable holds the subdirectories whose own entries are known to be synced.
	durable sync.Map

	stalls stalls
}

// New returns the Store on the directory at path, which need not exist yet.
// Temporary files left by a crash are listed, with names that end in ".tmp",
// and can be deleted like objects.
func New(path string) cloudio.Store {
	s := &store{root: filepath.Clean(path), threads: make(chan struct{}, maxThreads)}
	s.stalls.alive = s.writeOneByte

	return s
}

func (s *store) Create(ctx context.Context) error {
	err := s.do(ctx, func() error { return makeDurably(s.root) })

	return s.failure(ctx, "create", "", err)
}

// makeDurably is os.MkdirAll that syncs each entry it makes.
func makeDurably(path string) error {
	info, err := os.Stat(path)
	if err == nil && info.IsDir() {
		return nil
	}
	if !errors.Is(err, fs.ErrNotExist) {
		return os.MkdirAll(path, directoryMode) // says what is in the way
	}

	parent := filepath.Dir(path)
	if parent == path {
		return err
	}
	if err := makeDurably(parent); err != nil {
		return err
	}

	if err := os.MkdirAll(path, directoryMode); err != nil {
		return err
	}

	return syncDirectory(parent)
}

func (s *store) Delete(ctx context.Context, name string) error {
	if err := cloudio.CheckName(name); err != nil {
		return err
	}

	err := s.doStep(ctx, 0, func() error { return os.Remove(s.path(name)) })
	if absent(err) {
		return nil
	}

	return s.failure(ctx, "delete", name, err)
}

func (s *store) Close() error { return nil }

func (s *store) path(name string) string {
	return filepath.Join(s.root, name)
}

func (s *store) failure(ctx context.Context, op, name string, err error) error {
	if err == nil {
		return nil
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}

	failure := &cloudio.Error{Op: op, Place: s.path(name), Kind: kindOf(op, err), Cause: err}
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		failure.Cause = pathErr.Err
	}

	return failure
}

func kindOf(op string, err error) error {
	switch {
	case absent(err) && op != "create":
		return cloudio.ErrMissing
	case errors.Is(err, errNotRegular), badMedium(err):
		return cloudio.ErrCorrupt
	case errors.Is(err, fs.ErrPermission), errors.Is(err, syscall.EROFS), errors.Is(err, syscall.ENOTDIR), errors.Is(err, errHung):
		return cloudio.ErrDenied
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT):
		return cloudio.ErrFull
	case errors.Is(err, errTaken):
		return cloudio.ErrExists
	default:
		return cloudio.ErrUnreachable
	}
}

func absent(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)
}

// badMedium reports whether a file that could be opened could not be read.
func badMedium(err error) bool {
	pathErr, ok := errors.AsType[*fs.PathError](err)

	return ok && pathErr.Op == "read" && (errors.Is(err, syscall.EIO) || errors.Is(err, syscall.EBADMSG))
}
