// Package rclone is the Store on any remote of the user's own rclone, which runs
// as a child process and is driven through its remote-control API.
package rclone

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/cloudio/internal/report"
	"github.com/fmsrfs/fmsrfs/cloudio/internal/web"
)

const (
	// rclone is silent while it uploads or lists, and has time-outs of its own
	// for those. This one is for an rclone that hangs.
	commandTimeout = 15 * time.Minute

	// Longer than rclone's own, whose error says more.
	downloadTimeout = 2 * time.Minute
)

// Config says where the objects are.
type Config struct {
	Remote string   // REMOTE:PATH, as rclone takes it
	Env    []string // optional; NAME=VALUE, added to rclone's environment
}

type store struct {
	config              Config
	commands, downloads *web.Transport

	mu       sync.Mutex // guards the rest
	child    *child
	closed   bool
	features *features
}

// New returns the Store. rclone starts when it is first used, and again whenever
// it has died.
func New(config Config) (cloudio.Store, error) {
	if strings.Contains(config.Remote, "]") {
		return nil, errors.New(`rclone cannot serve a path with "]" in it; choose another`)
	}

	commands, err := web.NewTransport("", commandTimeout)
	if err != nil {
		return nil, err
	}

	downloads, err := web.NewTransport("", downloadTimeout)
	if err != nil {
		return nil, err
	}

	return &store{config: config, commands: commands, downloads: downloads}, nil
}

func (s *store) Create(ctx context.Context) error {
	return s.failure(ctx, "create", "", s.command(ctx, "mkdir", s.object(""), nil))
}

func (s *store) Put(ctx context.Context, name string, data []byte) error {
	if err := cloudio.CheckName(name); err != nil {
		return err
	}

	return s.failure(ctx, "put", name, s.put(ctx, name, data))
}

func (s *store) put(ctx context.Context, name string, data []byte) error {
	// rclone would make a root that has vanished anew.
	if err := s.checkRoot(ctx); err != nil {
		return err
	}

	features, err := s.getFeatures(ctx)
	if err != nil {
		return err
	}

	// Buckets store atomically, and renaming there is a copy that costs money.
	if features.BucketBased || !features.Move {
		return s.upload(ctx, name, data)
	}

	temporary := fmt.Sprintf("%s.%016x.tmp", name, rand.Uint64())
	if err = s.upload(ctx, temporary, data); err == nil {
		err = s.command(ctx, "movefile", s.transfer(s.config.Remote, temporary, name), nil)
	}
	if err != nil {
		_ = s.Delete(ctx, temporary) // if this fails too, List shows it
	}

	return err
}

// upload goes through a file. From one, rclone knows the size and compares
// checksums; from a stream, it can take a broken upload for a short object.
func (s *store) upload(ctx context.Context, name string, data []byte) error {
	file, err := os.CreateTemp("", "fmsrfs-rclone-")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())

	_, err = file.Write(data)
	if err := errors.Join(err, file.Close()); err != nil {
		return fmt.Errorf("%w; point TMPDIR to a directory with room", err)
	}

	dir, base := filepath.Split(file.Name())

	return s.command(ctx, "copyfile", s.transfer(":local:"+dir, base, name), nil)
}

func (s *store) Get(ctx context.Context, name string, offset int64, buf []byte) (int, error) {
	if err := cloudio.CheckRange(name, offset); err != nil {
		return 0, err
	}

	response, err := s.send(ctx, s.downloads, "/["+s.config.Remote+"]/"+name, web.RangeRequest(offset, len(buf)))
	if err != nil {
		return 0, s.failure(ctx, "get", name, err)
	}
	defer web.Discard(response)

	if !web.HasRange(response) {
		// rclone passes a remote's refusal of a range past the end on as a failure.
		err = unexpected(response)
		if !errors.Is(err, cloudio.ErrMissing) && s.endsBy(ctx, name, offset) {
			return 0, nil
		}

		return 0, s.failure(ctx, "get", name, err)
	}
	n, err := web.ReadRange(response, offset, buf)

	return n, s.failure(ctx, "get", name, err)
}

func (s *store) Delete(ctx context.Context, name string) error {
	if err := cloudio.CheckName(name); err != nil {
		return err
	}

	err := s.command(ctx, "deletefile", s.object(name), nil)
	if errors.Is(err, cloudio.ErrMissing) {
		return nil
	}

	return s.failure(ctx, "delete", name, err)
}

func (s *store) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()

	s.closed = true
	if s.child != nil {
		s.child.stop()
	}

	return errors.Join(s.commands.Close(), s.downloads.Close())
}

func (s *store) object(name string) url.Values {
	return url.Values{"fs": {s.config.Remote}, "remote": {name}}
}

func (s *store) transfer(source, from, to string) url.Values {
	return url.Values{"srcFs": {source}, "srcRemote": {from}, "dstFs": {s.config.Remote}, "dstRemote": {to}}
}

func (s *store) failure(ctx context.Context, op, name string, err error) error {
	return report.Failure(ctx, op, strings.TrimSuffix("rclone:"+s.config.Remote+"/"+name, "/"), err)
}
