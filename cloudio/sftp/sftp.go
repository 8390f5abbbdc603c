// Package sftp is the Store on a directory of an SSH server. It runs the user's
// own ssh, so keys, agents, jump hosts and known hosts work as they do there.
package sftp

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/pkg/sftp"
	"golang.org/x/sync/errgroup"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/cloudio/internal/report"
)

// Long enough for a slow disk to sync a shard, during which the server is silent.
const defaultStallTimeout = time.Minute

var errClosed = report.Denied("the store is closed")

// Config says where the objects are.
type Config struct {
	Host string
	User string // optional
	Port string // optional
	Path string // absolute, or relative to the user's home

	SSHConfig    string        // optional; a file that replaces ~/.ssh/config
	StallTimeout time.Duration // optional; how long the server may be silent
}

type store struct {
	config Config

	mu     sync.Mutex // guards the rest
	links  [lanes]*link
	closed bool
	// single means that the server takes one connection only.
	single bool
}

// New returns the Store. It connects when it is first used, and again whenever
// the connection has been lost.
func New(config Config) cloudio.Store {
	config.Path = path.Clean(config.Path)
	config.StallTimeout = cmp.Or(config.StallTimeout, defaultStallTimeout)

	return &store{config: config}
}

func (s *store) Create(ctx context.Context) error {
	return s.do(ctx, brief, "create", "", func(client *sftp.Client) error {
		if info, err := client.Stat(s.config.Path); err == nil && info.IsDir() {
			return nil
		}

		if err := client.MkdirAll(s.config.Path); err != nil {
			return err
		}
		syncDirectory(client, path.Dir(s.config.Path))

		return nil
	})
}

func (s *store) Delete(ctx context.Context, name string) error {
	if err := cloudio.CheckName(name); err != nil {
		return err
	}

	err := s.do(ctx, brief, "delete", name, func(client *sftp.Client) error { return client.Remove(s.path(name)) })
	if errors.Is(err, cloudio.ErrMissing) {
		return nil
	}

	return err
}

func (s *store) List(ctx context.Context, dir string, visit func(cloudio.Object) error) error {
	if err := cloudio.CheckDir(dir); err != nil {
		return err
	}

	// Each directory takes several round trips, and the shards lie in 256 of them.
	const atOnce = 32

	for dirs := []string{dir}; len(dirs) > 0; {
		some := slices.Clone(dirs[max(len(dirs)-atOnce, 0):])
		dirs = dirs[:len(dirs)-len(some)]

		listings, err := s.readDirectories(ctx, some)
		if err != nil {
			return s.failure(ctx, "list", dir, err)
		}

		for i, entries := range listings {
			for _, entry := range entries {
				switch name := some[i] + entry.Name(); {
				case !cloudio.ValidName(name):
				case entry.IsDir():
					dirs = append(dirs, name+"/")
				case entry.Mode().IsRegular() && entry.Size() >= 0:
					err = visit(cloudio.Object{Name: name, Size: entry.Size()})
				}
				if err != nil {
					return err
				}
			}
		}
	}

	return nil
}

func (s *store) readDirectories(ctx context.Context, dirs []string) ([][]fs.FileInfo, error) {
	link, err := s.connect(ctx, brief)
	if err != nil {
		return nil, err
	}
	link.guard.listed.Store(0)

	var group errgroup.Group
	listings := make([][]fs.FileInfo, len(dirs))

	for i, dir := range dirs {
		group.Go(func() error {
			return link.run(ctx, func(client *sftp.Client) (err error) {
				listings[i], err = client.ReadDirContext(ctx, s.path(dir))
				if errors.Is(err, fs.ErrNotExist) && len(listings[i]) == 0 {
					// Under a root that exists, this directory merely has no objects.
					_, err = client.Stat(s.config.Path + "/.")
				}

				return err
			})
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}

	return listings, nil
}

func (s *store) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()

	s.closed = true
	for _, link := range s.links {
		if link != nil {
			link.close()
		}
	}

	return nil
}

// do runs call on another goroutine, since SFTP cannot cancel a request. So call
// must not touch the caller's buffers, nor its results be read after an error.
func (s *store) do(ctx context.Context, wanted lane, op, name string, call func(*sftp.Client) error) error {
	link, err := s.choose(ctx, wanted)
	if err == nil {
		err = link.run(ctx, call)
	}

	return s.failure(ctx, op, name, err)
}

func (s *store) failure(ctx context.Context, op, name string, err error) error {
	place := "sftp://" + s.config.Host + "/" + strings.TrimPrefix(s.path(name), "/")

	return report.Failure(ctx, op, place, err)
}

func (s *store) path(name string) string {
	return path.Join(s.config.Path, name)
}
