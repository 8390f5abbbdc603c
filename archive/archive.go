// Package archive is the fmsrfs engine as a Go API. An archive is a tree of files
// that is encrypted, coded and spread over n servers, any k of which give it back.
//
// Init creates an archive and its home, the directory of its local state; Recover
// builds a home from the servers alone. Open returns the Archive of a home. Put,
// Get and List move and show files, and package fs mounts them. Sync waits until
// the servers have everything. Check and Repair keep the servers whole, and GC
// reclaims what History no longer needs. AddServers, RemoveServers, Reshape and RotateKey
// change what it was founded with. Backup mirrors a tree and makes a Snapshot;
// Versions, Find and Diff search the past.
//
// Paths in the archive are slash-separated and start at its root, with or without
// a leading slash. Servers are numbered from 1. An Archive is safe for concurrent
// use, and one process at a time can have a home open.
//
// This package is the door only: its calls pass inward, to one package for each job.
package archive

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
	"github.com/fmsrfs/fmsrfs/internal/engine/inject"
	"github.com/fmsrfs/fmsrfs/internal/engine/scrub"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/home/keyfile"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers"
)

// Options change how an archive is opened. A zero field leaves the setting of
// config.toml.
type Options struct {
	CacheSize, SpoolSize  int64
	IdleAfter, CheckEvery time.Duration

	// Checker runs the idle-time checker.
	Checker bool

	// Logger hears of trouble in the background, or else Slog does. Without either it is discarded.
	Logger logrus.FieldLogger
	Slog   *slog.Logger
}

// Archive is an open archive.
type Archive struct {
	door
	home     home.Dir
	lock     *os.File
	settings config.Config
	logger   logrus.FieldLogger

	state  *home.State
	remote *servers.Remote
	jobs

	stop       context.CancelFunc
	background sync.WaitGroup
	closing    func() error
}

// Exists reports whether a home holds an archive.
func Exists(dir string) bool { return home.Dir(dir).HoldsArchive() }

// Open opens the archive of a home, without waiting for any server, and starts
// to upload what is pending.
func Open(ctx context.Context, dir string, o Options) (*Archive, error) {
	h, lock, err := lockHome(dir)
	if err != nil {
		return nil, err
	}

	a := &Archive{home: h, lock: lock}
	if err := a.load(ctx, o); err != nil {
		return nil, errors.Join(err, a.release())
	}

	a.start(o)
	return a, nil
}

func lockHome(dir string) (home.Dir, *os.File, error) {
	h, err := home.At(dir)
	if err != nil {
		return h, nil, err
	}
	if !h.HoldsArchive() {
		return h, nil, errkind.Errorf(ErrNoArchive, "%s holds no archive; create one with `fmsrfs init`, or get one back with `fmsrfs recover`", h)
	}

	lock, err := h.Lock()
	return h, lock, err
}

func (a *Archive) load(ctx context.Context, o Options) (err error) {
	a.door, a.logger = a.showInside, o.logger()

	if a.settings, err = config.Load(a.home.Config()); err != nil {
		return err
	}
	a.settings.CacheSize = cmp.Or(o.CacheSize, a.settings.CacheSize)
	a.settings.SpoolSize = cmp.Or(o.SpoolSize, a.settings.SpoolSize)
	a.settings.Check.IdleAfter = cmp.Or(o.IdleAfter, a.settings.Check.IdleAfter)
	a.settings.Check.Every = cmp.Or(o.CheckEvery, a.settings.Check.Every)

	master, err := home.ReadKey(a.home.Key())
	if errors.Is(err, fs.ErrPermission) {
		return err
	} else if err != nil {
		return fmt.Errorf("%w; put your copy of the recovery key at %s, or run `fmsrfs recover` with the passphrase", err, a.home.Key())
	}

	if warning := keyfile.Exposure(a.home.Key()); warning != "" {
		a.logger.Warn(warning)
	}

	hooks := inject.From(ctx)
	if a.state, err = a.home.Open(master, local.SpoolOptions{Disk: hooks.Disk, Limit: a.settings.SpoolSize}); err != nil {
		return err
	}
	if err := a.connect(hooks); err != nil {
		return err
	}

	if err := a.assemble(hooks); err != nil {
		return err
	}
	if a.remote.Pool.Roster().Extended {
		if err := a.committer.SaveRoster(); err != nil {
			a.logger.WithError(err).Warnf("could not bring the servers in %s up to date", config.FileName)
		}
	}
	return a.takeUpRole(ctx)
}

func (a *Archive) connect(hooks inject.Hooks) (err error) {
	keys, id, head, roster := a.state.OpeningKeys, a.state.Identity(), a.state.Index.Head(), a.state.HeadRoster()
	if err := servers.Params(roster.Layout, a.settings).Validate(); err != nil {
		return fmt.Errorf("%s: %w", a.home.Config(), err)
	}

	// A kill can come between a commit and the change of config.toml.
	settings := a.settings.Servers
	if head.Roster.Extended {
		if settings, err = config.Following(settings, head.URLs(), id.Follows()); err != nil {
			return err
		}

		if known := len(a.settings.Servers); known < roster.Last && !id.Follows() {
			snapshot := a.state.Index.Snapshot()
			for i, noted := range commit.NotedGroups(snapshot.Rows(), roster.Last)[known:] {
				settings[known+i].Group, settings[known+i].Capacity = noted.Group, noted.Capacity
			}
			snapshot.Close()
		}
	}
	if id.Follows() && id.Roster != nil && len(settings) > roster.Last {
		settings = settings[:roster.Last]
	}

	dialer := hooks.Dial.Within(a.settings.Bandwidth)
	if id.Pinned {
		dialer = dialer.Pinned(keys, head.Position(), a.state.Spool.Segment)
	}
	if a.remote, err = servers.Connect(keys, id.Shape, roster, settings, dialer); err != nil {
		return err
	}

	a.remote.Pool.Pinned, a.remote.Pool.Defiant = id.Pinned, id.Defiant
	return nil
}

// params returns the coding of new segments.
func (a *Archive) params() segment.Params {
	return servers.Params(a.remote.Pool.Roster().Layout, a.settings)
}

// takeUpRole first rescues what is set aside in the spool, which even a former writer can show.
func (a *Archive) takeUpRole(ctx context.Context) (err error) {
	if a.state.Identity().Pinned {
		a.state.Spool.Refuse(commit.ErrPinned)
		return nil
	} else if a.state.Identity().Follows() {
		a.state.Spool.Refuse(commit.ErrFollower)
		return nil
	}

	a.rescued, err = a.rescuer.TakeInAside(context.WithoutCancel(ctx), false)
	if errors.Is(err, syscall.ENOSPC) && !a.state.Identity().Superseded {
		// The disk cannot hold the files twice, so they go to the servers as they are taken in.
		uploading, stop := context.WithCancel(ctx)
		a.background.Go(func() { a.uploader.Run(uploading) })
		a.rescued, err = a.rescuer.TakeInAside(ctx, true)
		stop()
		a.background.Wait()
	}
	if err != nil {
		return fmt.Errorf("%w; `fmsrfs rescue DIR` copies them out", err)
	}
	if a.state.Identity().Superseded {
		a.state.Spool.Refuse(commit.ErrSuperseded)
	}
	return nil
}

func (a *Archive) start(o Options) {
	var ctx context.Context
	ctx, a.stop = context.WithCancel(context.Background())
	a.closing = sync.OnceValue(a.shutDown)

	if err := a.tree.ForgetAll(); err != nil {
		a.logger.WithError(err).Warn("could not finish removing deleted files")
	}

	a.background.Go(func() { a.watcher.Run(ctx) })
	switch id := a.state.Identity(); {
	case id.Pinned:
	case id.Follows():
		a.background.Go(func() { scrub.Trail(ctx, a.follower, &a.tree.Activity, a.budget) })
	default:
		a.background.Go(func() { a.uploader.Run(ctx) })
		a.background.Go(func() { a.syncer.FlushWhenIdle(ctx) })
	}

	if o.Checker && a.settings.Check.Every > 0 {
		a.scrubber.Enable()
		a.background.Go(func() { a.scrubber.Run(ctx) })
	}
}

// Close closes the archive without waiting for uploads: what is pending stays in
// the spool for the next Open. Check, Repair and GC must have returned; reads
// and writes that come later fail.
func (a *Archive) Close() error { return a.closing() }

func (a *Archive) shutDown() error {
	a.stop()
	a.background.Wait()

	// The user's command may itself need the home, so that is let go first.
	defer a.watcher.Wait()
	return a.release()
}

func (a *Archive) release() (err error) {
	if a.blobs != nil {
		a.blobs.Close()
	}
	if a.remote != nil {
		err = a.remote.Pool.Close()
	}
	if a.state != nil {
		err = errors.Join(err, a.state.Close())
	}
	if a.lock != nil {
		err = errors.Join(err, a.lock.Close())
	}
	return err
}

// ReadOnly reports whether this home only follows the archive, or has been
// superseded as its writer.
func (a *Archive) ReadOnly() bool { return a.state.Spool.Refusal() != nil }

// maintain runs a check, a repair or a gc when no other does.
func (a *Archive) maintain(ctx context.Context, work func() error) error {
	if err := a.maintenance.Take(ctx); err != nil {
		return err
	}
	defer a.maintenance.Give()
	return work()
}
