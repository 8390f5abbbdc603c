// Package archive is the fmsrfs engine as a Go API. An archive is a tree of files
// that is encrypted, coded and spread over n servers, any k of which give it back.
//
// Init creates an archive and its home, the directory of its local state; Recover
// builds a home from the servers alone. Open returns the Archive of a home. Put,
// Get and List move and show files, and package fs mounts them. Sync waits until
// the servers have everything. Check and Repair keep the servers whole, and GC
// reclaims what History no longer needs.
//
// Paths in the archive are slash-separated and start at its root, with or without
// a leading slash. Servers are numbered from 1. An Archive is safe for concurrent
// use, and one process at a time can have a home open.
package archive

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/fmsrfs/fmsrfs/cache"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/base/sched"
	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/blobstore"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// Options change how an archive is opened. A zero field leaves the setting of
// config.toml.
type Options struct {
	CacheSize, SpoolSize  int64
	IdleAfter, CheckEvery time.Duration
	// Checker runs the idle-time checker.
	Checker bool
	// Logger hears of trouble in the background. Nil discards it.
	Logger logrus.FieldLogger

	faults faultHooks
}

// faultHooks let tests come between the engine and what is below it.
type faultHooks struct {
	wrapStore   servers.Wrapper
	disk        cache.Disk
	segmentSize int64
}

// Archive is an open archive.
type Archive struct {
	home     home
	lock     *os.File
	settings config.Config
	logger   logrus.FieldLogger
	master   integrity.MasterKey

	door
	*local
	*remote
	content *blobstore.Store
	tree    *tree.Tree

	committer *committer
	uploader  *uploader
	checker   *checker
	states    *stateWatcher
	events    *eventLog
	totals    totalsCache

	maintenance sched.Turn // admits one check, repair or gc at a time
	following   sched.Turn // one catch-up
	completing  sched.Turn // one Sync that completes degraded writes

	publishing sync.Mutex // one publishLosses, or an older view would undo a newer one

	stop       context.CancelFunc
	background sync.WaitGroup
	closing    func() error
}

// Open opens the archive of a home, without waiting for any server, and starts
// to upload what is pending.
func Open(_ context.Context, dir string, o Options) (a *Archive, err error) {
	h, err := homeAt(dir)
	if err != nil {
		return nil, err
	}
	if !Exists(dir) {
		return nil, errorOf(ErrNoArchive, "%s holds no archive; create one with `fmsrfs init`, or get one back with `fmsrfs recover`", h)
	}

	a = newArchive(h, o.Logger)
	if a.lock, err = h.lock(); err != nil {
		return nil, err
	}

	if err := a.load(o); err != nil {
		return nil, errors.Join(withRecoveryHint(err), a.release())
	}
	a.start(o)
	return a, nil
}

func newArchive(h home, logger logrus.FieldLogger) *Archive {
	if logger == nil {
		silent := logrus.New()
		silent.SetOutput(io.Discard)
		logger = silent
	}

	a := &Archive{home: h, logger: logger, maintenance: sched.NewTurn(), following: sched.NewTurn(), completing: sched.NewTurn()}
	a.door = a.showInside
	return a
}

func withRecoveryHint(err error) error {
	if errors.Is(err, ErrIndexDamaged) {
		return fmt.Errorf("%w; run `fmsrfs recover` with the same home to rebuild it from the servers, which keeps the spool", err)
	}
	return err
}

func (a *Archive) load(o Options) (err error) {
	if a.settings, err = config.Load(a.home.config()); err != nil {
		return err
	}
	a.settings.CacheSize = cmp.Or(o.CacheSize, a.settings.CacheSize)
	a.settings.SpoolSize = cmp.Or(o.SpoolSize, a.settings.SpoolSize)
	a.settings.Check.IdleAfter = cmp.Or(o.IdleAfter, a.settings.Check.IdleAfter)
	a.settings.Check.Every = cmp.Or(o.CheckEvery, a.settings.Check.Every)

	if a.master, err = readKey(a.home.key()); err != nil {
		return fmt.Errorf("%w; put your copy of the recovery key at %s, or run `fmsrfs recover` with the passphrase", err, a.home.key())
	}
	keys := catalog.NewKeys(a.master)

	if a.local, err = openLocal(a.home, keys, a.settings, o.faults, a.logger); err != nil {
		return err
	}
	if err := a.params().Validate(); err != nil {
		return fmt.Errorf("%s: %w", a.home.config(), err)
	}
	if a.remote, err = connect(keys, a.identity.Shape, a.settings.Servers, o.faults.wrapStore); err != nil {
		return err
	}
	return a.assemble()
}

// params returns the coding of new segments.
func (a *Archive) params() segment.Params { return paramsOf(a.identity.Shape, a.settings) }

func paramsOf(shape catalog.Shape, settings config.Config) segment.Params {
	p := segment.DefaultParams(shape.Code, shape.Servers, shape.Need)
	p.AECCTotal, p.AECCData, p.PermutationBlock = settings.AECCTotal, settings.AECCData, settings.PermutationBlock
	if settings.Tokens != config.DefaultTokens {
		p.Tokens = settings.Tokens
	}
	return p
}

func (a *Archive) assemble() (err error) {
	sealer, err := blob.NewSealer(a.master)
	if err != nil {
		return err
	}

	a.content = blobstore.New(blobstore.Parts{
		Sealer: sealer, Spool: a.spool, Cache: a.readCache, Cluster: a.cluster, Ledger: a.ledger,
		Observe: a.observeRead, Refresh: a.refresh,
	})
	a.tree = tree.New(a.spool, a.content, a.identity.Gaps)
	a.events = newEventLog(a.index)
	a.states = newStateWatcher(a)
	a.uploader = newUploader(a)

	if a.committer, err = newCommitter(a); err != nil {
		return err
	}
	a.checker, err = newChecker(a)
	return err
}

func (a *Archive) start(o Options) {
	var ctx context.Context
	ctx, a.stop = context.WithCancel(context.Background())
	a.closing = sync.OnceValue(a.shutDown)

	if err := a.tree.ForgetAll(); err != nil {
		a.logger.WithError(err).Warn("could not finish removing deleted files")
	}

	a.background.Go(func() { a.states.run(ctx) })
	if a.identity.follows() {
		a.background.Go(func() { a.follow(ctx) })
	} else {
		a.background.Go(func() { a.uploader.run(ctx) })
		a.background.Go(func() { a.flushQuietly(ctx) })
	}

	if o.Checker && a.settings.Check.Every > 0 {
		a.checker.enabled.Store(true)
		a.background.Go(func() { a.checker.run(ctx) })
	}
}

// Close closes the archive without waiting for uploads: what is pending stays in
// the spool for the next Open. Check, Repair and GC must have returned; reads
// and writes that come later fail.
func (a *Archive) Close() error { return a.closing() }

func (a *Archive) shutDown() error {
	a.stop()
	a.background.Wait()
	a.content.Close()

	// The user's command may itself need the home, so that is let go first.
	defer func() { <-a.states.idle }()
	return a.release()
}

func (a *Archive) release() (err error) {
	if a.remote != nil {
		err = a.pool.Close()
	}
	if a.local != nil {
		err = errors.Join(err, a.close())
	}
	if a.lock != nil {
		err = errors.Join(err, a.lock.Close())
	}
	return err
}

// ReadOnly reports whether this home only follows the archive, or has been
// superseded as its writer.
func (a *Archive) ReadOnly() bool { return a.spool.Refusal() != nil }
