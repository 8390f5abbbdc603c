// Package rclone is the Store on any remote of the user's own rclone, which runs
// as a child process and is driven through its remote-control API.
package rclone

import (
	"context"
	"errors"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/cloudio/internal/report"
	"github.com/fmsrfs/fmsrfs/cloudio/internal/web"
	"github.com/fmsrfs/fmsrfs/internal/base/flow"
)

const (
	// rclone is silent while it lists, and has time-outs of its own for that.
	// This one is for an rclone that hangs.
	commandTimeout  = 15 * time.Minute
	downloadTimeout = 2 * time.Minute
	// An upload is judged by its progress instead.
	never = 100 * 365 * 24 * time.Hour

	// rclone looks an object up before it reads or deletes it, and around an upload.
	requestsToRead, requestsToDelete, requestsToUpload = 2, 2, 3
)

// Config says where the objects are.
type Config struct {
	Remote string   // REMOTE:PATH, as rclone takes it
	Env    []string // optional; NAME=VALUE, added to rclone's environment
}

type store struct {
	config                       Config
	commands, downloads, uploads *web.Transport
	environment                  func() []string
	reader                       reader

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

	uploads, err := web.NewTransport("", never)
	if err != nil {
		return nil, err
	}

	environment := sync.OnceValue(func() []string { return environmentFor(config) })
	return &store{config: config, commands: commands, downloads: downloads, uploads: uploads, environment: environment}, nil
}

func (s *store) Create(ctx context.Context) error {
	return s.failure(ctx, "create", "", s.command(ctx, "operations/mkdir", s.object(""), nil))
}

func (s *store) Get(ctx context.Context, name string, offset int64, buf []byte) (int, error) {
	if err := cloudio.CheckRange(name, offset); err != nil {
		return 0, err
	}

	if s.readAgain(ctx, name, offset, buf) {
		return len(buf), nil
	}

	flow.Count(ctx, requestsToRead)
	response, err := s.send(ctx, s.downloads, "/["+s.config.Remote+"]/"+name, web.RangeRequest(offset, len(buf)))
	if err != nil {
		return 0, s.failure(ctx, "get", name, err)
	}
	defer web.Discard(response)

	if !web.HasRange(response) {
		// rclone passes a remote's refusal of a range past the end on as a failure.
		if err = unexpected(response); errors.Is(err, errWordless) {
			err = s.loggedCause(name)
		}
		if !errors.Is(err, cloudio.ErrMissing) && s.endsBy(ctx, name, offset) {
			return 0, nil
		}

		return 0, s.failure(ctx, "get", name, err)
	}
	n, err := web.ReadRange(response, offset, buf)

	return n, s.failure(ctx, "get", name, err)
}

// loggedCause is for a read that failed after the look-up, which rclone answers with a bare 404.
func (s *store) loggedCause(name string) error {
	if child, err := s.running(); err == nil {
		if words := child.complaintAbout(name); words != "" {
			return classify(words)
		}
	}

	return errWordless
}

func (s *store) Delete(ctx context.Context, name string) error {
	if err := cloudio.CheckName(name); err != nil {
		return err
	}

	flow.Count(ctx, requestsToDelete)
	err := s.command(ctx, "operations/deletefile", s.object(name), nil)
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

	s.reader.close()

	return errors.Join(s.commands.Close(), s.downloads.Close(), s.uploads.Close())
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
