package dir

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"sync"
	"syscall"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/versioned"
)

const pageSize = 1024

// page is a part of one directory's entries.
type page struct {
	objects        []versioned.Version
	subdirectories []string
	last           bool
}

func (s *store) List(ctx context.Context, dir string, visit func(cloudio.Object) error) error {
	return s.list(ctx, dir, func(v versioned.Version) error { return visit(cloudio.Object{Name: v.Name, Size: v.Size}) })
}

// Versions implements versioned.Dated.
func (s *store) Versions(ctx context.Context, within string, visit func(versioned.Version) error) error {
	if versioned.IsDir(within) {
		return s.list(ctx, within, visit)
	}
	if err := cloudio.CheckName(within); err != nil {
		return err
	}

	info, err := readStep(ctx, s, 0, func() (os.FileInfo, error) { return os.Stat(s.path(within)) }, nil)
	if absent(err) {
		return nil
	} else if err != nil {
		return s.failure(ctx, "list", within, err)
	}
	return visit(versionOf(within, info))
}

// GetVersion implements versioned.Dated.
func (s *store) GetVersion(ctx context.Context, v versioned.Version, offset int64, buf []byte) (int, error) {
	return s.Get(ctx, v.Name, offset, buf)
}

func versionOf(name string, info os.FileInfo) versioned.Version {
	return versioned.Version{Name: name, Size: info.Size(), Stored: info.ModTime(), Latest: true}
}

func (s *store) list(ctx context.Context, dir string, visit func(versioned.Version) error) error {
	if err := cloudio.CheckDir(dir); err != nil {
		return err
	}

	file, err := readStep(ctx, s, 0, func() (*os.File, error) { return openDirectory(s.path(dir)) }, closeLater)
	if absent(err) && dir != "" {
		// Under a root that exists, this directory merely has no objects.
		_, err = readStep(ctx, s, 0, func() (struct{}, error) { return struct{}{}, s.checkRoot() }, nil)

		return s.failure(ctx, "list", dir, err)
	}
	if err != nil {
		return s.failure(ctx, "list", dir, err)
	}

	// A directory must not be closed while an abandoned call still reads it.
	var inUse sync.Mutex
	defer func() {
		go func() {
			inUse.Lock()
			defer inUse.Unlock()
			file.Close()
		}()
	}()

	for {
		next, err := readStep(ctx, s, 0, func() (page, error) {
			inUse.Lock()
			defer inUse.Unlock()

			return readPage(file, dir)
		}, nil)
		if err != nil || next.last {
			return s.failure(ctx, "list", dir, err)
		}

		if err := s.visitPage(ctx, next, visit); err != nil {
			return err
		}
	}
}

func (s *store) checkRoot() error {
	root, err := openDirectory(s.root)
	if err != nil {
		return err
	}

	return root.Close()
}

func (s *store) visitPage(ctx context.Context, p page, visit func(versioned.Version) error) error {
	for _, object := range p.objects {
		if err := visit(object); err != nil {
			return err
		}
	}

	for _, subdirectory := range p.subdirectories {
		if err := s.list(ctx, subdirectory, visit); err != nil {
			return err
		}
	}

	return nil
}

func openDirectory(path string) (*os.File, error) {
	return os.OpenFile(path, os.O_RDONLY|syscall.O_DIRECTORY, 0)
}

func readPage(file *os.File, dir string) (page, error) {
	entries, err := file.ReadDir(pageSize)
	if errors.Is(err, io.EOF) {
		return page{last: true}, nil
	}
	if err != nil {
		return page{}, err
	}

	var p page
	for _, entry := range entries {
		name := dir + entry.Name()
		if !cloudio.ValidName(name) {
			continue
		}
		if entry.IsDir() {
			p.subdirectories = append(p.subdirectories, name+"/")

			continue
		}

		info, err := os.Stat(filepath.Join(file.Name(), entry.Name()))
		if err != nil && !absent(err) {
			return page{}, err
		}
		if err == nil && info.Mode().IsRegular() {
			p.objects = append(p.objects, versionOf(name, info))
		}
	}

	return p, nil
}
