package setup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/smallfile"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/inject"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/home/keyfile"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/local/volume"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers"
)

// RecoverOptions are archive.RecoverOptions.
type RecoverOptions struct {
	URLs                []string
	KeyFile, Passphrase string
	ReadOnly, Force     bool
	Confirm             func(lastCommit time.Time) bool
	At                  Moment
}

// Recovered is what Recover found.
type Recovered struct {
	Warnings []string
	// TookOver means that another home was the writer. LastCommit is when it last wrote.
	TookOver   bool
	LastCommit time.Time
	// Stored is when a server got the head, by its own clock. It is known only with At.
	Stored time.Time
	// Loss is nil unless parts of the catalog have no good copy left.
	Loss error
}

// ErrDeclined reports that Confirm has said no.
var ErrDeclined = errors.New("nothing was changed; `fmsrfs recover --read-only` leaves the writer alone")

// Recover builds a home from the servers. It then calls settle, while the home is still locked.
func Recover(ctx context.Context, h home.Dir, o RecoverOptions, settle func(Recovered) error) error {
	if err := h.CheckUsable(); err != nil {
		return err
	}

	o.ReadOnly = o.ReadOnly || o.At != Moment{}
	hooks := inject.From(ctx)
	r := &recovery{home: h, options: o, hooks: hooks, disk: cmp.Or[volume.Disk](hooks.Disk, volume.Directory(h.Spool()))}

	var err error
	if r.replacesTrial, err = r.holdsUntouchedTrial(); err != nil {
		return err
	}

	defer r.disconnect()
	if err := r.find(ctx); err != nil {
		return err
	}

	lock, err := r.lockHome()
	if err != nil {
		return err
	}
	defer lock.Close()

	if err := r.build(ctx); err != nil {
		return err
	}
	return settle(r.result())
}

func (r *recovery) find(ctx context.Context) error {
	err := r.findServers(ctx)
	switch {
	case r.pins() && err == nil:
		return r.findPastWithAnyKey(ctx)
	case err == nil:
		if err = r.findHead(ctx); err == nil {
			return r.refuseHiddenCommits(ctx)
		}
	}

	if err != nil && !r.pins() && !errors.Is(err, errkind.ErrNeedKey) && r.hidesSomething(ctx) {
		return fmt.Errorf("%w; a bucket keeps objects that were deleted or replaced, and `fmsrfs recover --at WHEN` reads the archive as it was before", err)
	}
	return err
}

// disconnect has only connections to lose.
func (r *recovery) disconnect() {
	if r.Remote != nil {
		_ = r.Pool.Close()
	}
	for _, c := range r.asked {
		if c.connection != nil {
			_ = c.connection.Close()
		}
	}
}

// recovery is a Recover under way.
type recovery struct {
	*servers.Remote
	home    home.Dir
	disk    volume.Disk
	options RecoverOptions
	hooks   inject.Hooks

	asked    []*candidate
	master   integrity.MasterKey
	settings config.Config
	keys     catalog.Keys
	shape    catalog.Shape // as the archive was founded
	roster   catalog.Roster
	// defiant means that a later key was passed over.
	defiant bool
	// listed counts the servers in the home's own settings; -1 without any.
	listed int

	// Neither an untouched trial nor settings that cannot be read are gone by.
	replacesTrial, configDamaged bool
	trialID                      string

	// newest is the greatest commit that was found, and head the one that the home is built
	// from. They differ if the log is forked, and only the head's side is whole.
	newest catalog.Position
	head   catalog.Commit
	own    ownState
	// These are for a recovery of the past: when the head was stored, and the log as it stood then.
	stored time.Time
	then   *catalog.Log

	// lost names the catalog objects of which no good copy is left.
	lost []string
	// unreadable names a commit after the head that has no good copy.
	unreadable string
	warnings   []string
	// forgone are the servers whose given places are retired, although the new ones do not answer.
	forgone []int
}

// lockHome asks before it takes writing from another home, and before it makes a new one.
func (r *recovery) lockHome() (*os.File, error) {
	asked := !home.Present(r.home.Spool()) || r.replacesTrial
	if asked {
		if err := r.confirm(); err != nil {
			return nil, err
		}
	}

	lock, err := r.home.Create()
	if err != nil {
		return nil, err
	}

	err = errkind.First(r.removeTrial, r.home.MakeFolders, r.readOwnState, r.checkFit)
	if err == nil && !asked {
		err = r.confirm()
	}
	if err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return lock, nil
}

func (r *recovery) takesOver() bool {
	return !r.options.ReadOnly && len(r.lost) == 0 && !r.own.isWriterOf(r.head)
}

func (r *recovery) confirm() error {
	if r.takesOver() && r.options.Confirm != nil && !r.options.Confirm(r.head.Time) {
		return ErrDeclined
	}
	return nil
}

// build changes nothing in the home until the new index is whole.
func (r *recovery) build(ctx context.Context) error {
	fit, err := r.buildUntangled(ctx, cmp.Or(r.then, r.Log))
	if r.then != nil && ctx.Err() == nil && (err != nil || len(r.lost) > 0) {
		// A server that was copied or repaired has later dates for the same objects.
		fit, err = r.buildUntangled(ctx, r.Log)
	}
	if err != nil {
		return errors.Join(err, os.RemoveAll(r.home.NewIndex()))
	}

	// From here to the rename the home has no index, which leads back to Recover.
	return errkind.First(
		func() error { return os.RemoveAll(r.home.Index()) },
		func() error { return keyfile.Write(r.home.Key(), r.master) },
		r.home.DropRotation,
		r.saveConfig,
		func() error { return r.saveSpool(fit) },
		func() error { return os.Rename(r.home.NewIndex(), r.home.Index()) },
		func() error { return smallfile.SyncDir(string(r.home)) })
}

func (r *recovery) buildUntangled(ctx context.Context, log *catalog.Log) (spoolFit, error) {
	fit, err := r.buildIndex(ctx, log)
	if !errors.Is(err, catalog.ErrForked) {
		return fit, err
	}

	head, err := log.Untangle(ctx, r.head)
	if err != nil {
		return fit, err
	}
	if r.pins() && head.Hash != r.head.Hash {
		return fit, fmt.Errorf("the commits before commit %d are not its own; try an earlier one", r.head.Number)
	}

	r.head = head
	return r.buildIndex(ctx, log)
}

func (r *recovery) buildIndex(ctx context.Context, log *catalog.Log) (fit spoolFit, err error) {
	builder, err := local.NewBuilder(r.home.NewIndex(), volume.NewSpace(string(r.home)), r.head.Checkpoint)
	if err != nil {
		return fit, err
	}
	defer func() { err = errors.Join(err, builder.Close(), os.RemoveAll(local.SumsOf(r.home.NewIndex()))) }()

	if r.lost, err = log.Rebuild(ctx, r.head, builder); err != nil {
		return fit, err
	}
	index, err := builder.Index()
	if err != nil {
		return fit, err
	}

	if r.own.wholeIndex && !r.pins() && slices.ContainsFunc(r.lost, r.indexMayHold) {
		if err := r.keepIndex(ctx); err != nil {
			return fit, err
		}
	}
	if err := r.checkFit(); err != nil {
		return fit, err
	}

	// A writer's gc would take what the lost parts named for garbage.
	id := home.Identity{Version: home.Version, Archive: r.keys.ArchiveID(), Shape: r.shape, Gaps: len(r.lost) > 0, Defiant: r.defiant}
	if r.pins() {
		id.Version, id.Pinned = home.PinnedVersion, true
	}
	r.warnOfTheft(index)

	if !r.options.ReadOnly && !id.Gaps {
		if err := r.inheritLocks(ctx, index); err != nil {
			return fit, err
		}
		if id.Writer, err = r.takeOver(ctx, index); err != nil {
			return fit, err
		}
		r.inheritGroups(index)
	}

	if fit, err = r.fitSpool(index); err != nil {
		return fit, err
	}
	// The head may have changed since the servers were found.
	r.followHead(index.Head())
	id.SetRoster(index.Head().Roster)

	return fit, errors.Join(ledger.Seed(index), ledger.Found(index, r.own.servers), home.SentNote(index).Set(r.head.Number), home.IdentityNote(index).Set(id))
}

// takeOver claims an epoch, and then takes in what the old writer committed
// before it could see the claim.
func (r *recovery) takeOver(ctx context.Context, index *local.Index) (catalog.Writer, error) {
	errRival := errors.New("another home is taking over at the same time; stop it, and run `fmsrfs recover` again")

	for {
		writer, _, err := r.Urgent.Claim(ctx, r.head.Head)
		if errors.Is(err, catalog.ErrTaken) {
			return writer, errRival
		} else if err != nil {
			return writer, fmt.Errorf("taking over as the writer: %w; --read-only needs no write access", err)
		}

		newest, _, err := r.Log.Newest(ctx)
		if err != nil {
			return writer, err
		}

		if newest.Position().Compare(r.newest) > 0 {
			if !newest.Continues(r.head.Head) {
				return writer, errRival
			}
			if err := r.Log.Advance(ctx, r.head.Head, newest.Head, index); err != nil {
				return writer, err
			}
			r.head, r.newest = newest, newest.Position()
		}
		if r.newest.Writer.Epoch < writer.Epoch {
			return writer, nil
		}
	}
}

func (r *recovery) keepsSettings() bool { return r.home.HoldsArchive() && !r.configDamaged }

// followHead gives the settings the servers that a commit has.
func (r *recovery) followHead(head catalog.Head) {
	urls := head.URLs()
	r.settings.Servers = append(r.settings.Servers, make([]config.Server, max(len(urls)-len(r.settings.Servers), 0))...)[:len(urls)]

	for i, url := range urls {
		if s := &r.settings.Servers[i]; s.URL == "" || (url == "" && head.Roster.Extended) {
			*s = config.Server{URL: url}
		}
	}
}

func (r *recovery) saveConfig() error {
	if r.configDamaged {
		if err := os.Rename(r.home.Config(), r.home.Config()+".damaged"); err != nil {
			return err
		}
	}
	if !r.home.HoldsArchive() {
		return config.Write(r.home.Config(), r.settings)
	}

	err := config.SetServers(r.home.Config(), r.settings.Servers)
	for i := 0; err == nil && i < len(r.settings.Servers); i++ {
		err = config.AddServerSettings(r.home.Config(), i+1, r.settings.Servers[i])
	}
	return err
}

func (r *recovery) result() Recovered {
	result := Recovered{Warnings: r.warnings, TookOver: r.takesOver(), LastCommit: r.head.Time, Stored: r.stored}

	switch {
	case len(r.lost) > 0:
		result.Loss = errkind.Errorf(segment.ErrLost, "no server has a good copy of %d catalog objects, such as %s; the home is read-only, "+
			"and files that they describe are missing, outdated or unreadable: `fmsrfs get` the rest into a new archive", len(r.lost), r.lost[0])
	case r.unreadable != "" && !r.own.follows(r.head):
		result.Loss = errkind.Errorf(segment.ErrLost, "no server has a good copy of %s; the home holds the archive as of commit %d, without later changes",
			r.unreadable, r.head.Number)
	}
	return result
}

// indexMayHold is false for a commit that came after all that the home's index has.
func (r *recovery) indexMayHold(object string) bool {
	at, isCommit := catalog.ParseCommitName(object)
	return !isCommit || at.Number <= r.own.head.Number || !r.head.Continues(r.own.head)
}

// keepIndex refuses to replace an index that knows more than the servers. It restores the rest
// of the home, so that a repair can run there.
func (r *recovery) keepIndex(ctx context.Context) error {
	why := fmt.Sprintf("the index stays, because no server has a good copy of %s, and the one in %s may be the last record of it", r.lost[0], r.home)

	if r.own.commit == nil {
		switch last, err := r.Log.Commit(ctx, r.own.head.Position()); {
		case err == nil && last.Hash == r.own.head.Hash:
			if err := local.SaveCommit(r.disk, local.Saved{Object: last.Object, Passed: r.own.passed}); err != nil {
				return err
			}
		case r.options.Force:
			return nil
		default:
			return fmt.Errorf("%s; give it up with `fmsrfs recover --force`, or recover into a new home", why)
		}
	}

	if err := errors.Join(keyfile.Write(r.home.Key(), r.master), r.saveConfig()); err != nil {
		return err
	}
	return fmt.Errorf("%s; run `fmsrfs fsck --full --repair` in the writer's home, or recover into a new home", why)
}
