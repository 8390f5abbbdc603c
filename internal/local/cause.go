package local

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

// outsideCauses are failures that say nothing about the index's files.
var outsideCauses = []syscall.Errno{
	syscall.EACCES, syscall.EPERM, syscall.EROFS, syscall.ENOSPC, syscall.EDQUOT, syscall.EMFILE, syscall.ENFILE,
	syscall.ENOMEM, syscall.ENODEV, syscall.ENOTSUP, syscall.ENOSYS, syscall.ENOLCK, syscall.EAGAIN,
}

func outsideCause(failure error) error {
	for _, cause := range outsideCauses {
		// Badger turns many of the errors that it passes on into text.
		if errors.Is(failure, cause) || strings.Contains(failure.Error(), cause.Error()) {
			return cause
		}
	}
	return nil
}

// whyNotOpen calls an index damaged only if nothing else explains the failure.
func whyNotOpen(dir string, failure error) error {
	if cause := outsideCause(failure); cause != nil {
		return unusableIndex(dir, cause)
	}
	if err := tryMapping(dir); err != nil {
		return unusableIndex(dir, err)
	}
	return damaged(failure)
}

func unusableIndex(dir string, cause error) error {
	advice := "a home needs a local disk that allows locks and shared memory mappings"

	switch {
	case errors.Is(cause, fs.ErrPermission):
		advice = "all files in the home must belong to the user who runs fmsrfs"
	case errors.Is(cause, syscall.EROFS):
		advice = "mount its disk for writing, or copy the home to another"
	case errors.Is(cause, syscall.ENOSPC), errors.Is(cause, syscall.EDQUOT):
		advice = "free some space on its disk"
	case errors.Is(cause, syscall.EMFILE), errors.Is(cause, syscall.ENFILE), errors.Is(cause, syscall.ENOMEM):
		advice = "raise the limit that `ulimit -a` shows"
	}
	return fmt.Errorf("cannot open the index in %s: %w; %s", dir, cause, advice)
}

// tryMapping does what Badger does to each of its files.
func tryMapping(dir string) error {
	file, err := os.CreateTemp(filepath.Dir(dir), ".mapping")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	defer file.Close()

	if err := file.Truncate(int64(os.Getpagesize())); err != nil {
		return err
	}
	mapped, err := syscall.Mmap(int(file.Fd()), 0, os.Getpagesize(), syscall.PROT_READ|syscall.PROT_WRITE, syscall.MAP_SHARED)
	if err != nil {
		return err
	}
	return syscall.Munmap(mapped)
}

func damaged(cause error) error {
	// Badger's errors can hold a stack trace or a hex dump.
	return fmt.Errorf("%w (%.100q)", ErrIndexDamaged, cause.Error())
}
