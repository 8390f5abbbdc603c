package archive

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/fmsrfs/fmsrfs/cache"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/base/smallfile"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/damage"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/home/keyfile"
)

// RecoverOptions say where an archive is, and how to open it.
type RecoverOptions struct {
	// URLs are some of the servers, in any order. A home that still has its
	// config.toml needs none.
	URLs []string
	// KeyFile or Passphrase opens the archive. With neither, the home's key does.
	KeyFile, Passphrase string
	// ReadOnly makes a home that follows the archive, and leaves its writer alone.
	ReadOnly bool

	faults faultHooks
}

// RecoverResult describes the home that Recover built.
type RecoverResult struct {
	Commit   uint64         `json:"commit"`
	Servers  []ServerStatus `json:"servers"`
	Warnings []string       `json:"warnings"`
}

// Recover builds a home from the servers, and makes it the archive's writer: the
// former one turns read-only. In a home of the same archive it replaces the index,
// and keeps the settings and the spool. It can be repeated if it is interrupted.
func Recover(ctx context.Context, dir string, o RecoverOptions) (RecoverResult, error) {
	h, err := homeAt(dir)
	if err != nil {
		return RecoverResult{}, err
	}
	if err := h.usable(); err != nil {
		return RecoverResult{}, err
	}

	r := &recovery{home: h, options: o, disk: cache.Directory(h.spool())}
	if err := r.findServers(ctx); err != nil {
		return RecoverResult{}, err
	}
	defer func() { _ = r.pool.Close() }() // only connections are left to lose

	if err := r.findHead(ctx); err != nil {
		return RecoverResult{}, err
	}

	lock, err := h.create()
	if err != nil {
		return RecoverResult{}, err
	}
	defer lock.Close()

	if err := r.build(ctx); err != nil {
		return RecoverResult{}, err
	}
	return r.result(ctx)
}

// recovery is a Recover under way.
type recovery struct {
	*remote
	home     home
	disk     cache.Disk
	options  RecoverOptions
	master   integrity.MasterKey
	settings config.Config
	shape    catalog.Shape

	head catalog.Commit
	// unsent is the home's own last commit, if the servers lack just that one.
	unsent *catalog.Commit
	// lost names the catalog objects of which no good copy is left.
	lost []string
	// unreadable names a commit after the head that has no good copy.
	unreadable string
}

// build changes nothing in the home until the new index is whole.
func (r *recovery) build(ctx context.Context) (err error) {
	if err := r.home.makeFolders(); err != nil {
		return err
	}
	if _, err := r.fitSpool(); err != nil {
		return err
	}

	building := r.home.newIndex()
	index, err := cache.CreateIndex(building, cache.NewSpace(string(r.home)))
	if err != nil {
		return err
	}
	if err := errors.Join(r.fill(ctx, index), index.Close()); err != nil {
		return errors.Join(err, os.RemoveAll(building))
	}

	if len(r.lost) > 0 && r.hasWholeIndex() {
		return errors.Join(fmt.Errorf("nothing was changed, because no server has a good copy of %s, and the index in %s may be the last record of it; "+
			"run `fmsrfs fsck --full --repair` in the writer's home, or recover into a new home", r.lost[0], r.home), os.RemoveAll(building))
	}

	keepSpool, err := r.fitSpool()
	if err != nil {
		return err
	}

	// From here to the rename the home has no index, which leads back to Recover.
	steps := []func() error{
		func() error { return os.RemoveAll(r.home.index()) },
		func() error { return keyfile.Write(r.home.key(), r.master) },
		r.saveConfig,
		func() error { return r.saveSpool(keepSpool) },
		func() error { return os.Rename(building, r.home.index()) },
		func() error { return smallfile.SyncDir(string(r.home)) },
	}
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

// hasWholeIndex reports whether the home's own index opens, and has no gaps.
func (r *recovery) hasWholeIndex() bool {
	index, err := cache.OpenIndex(r.home.index(), cache.NewSpace(string(r.home)))
	if err != nil {
		return false
	}
	defer func() { _ = index.Close() }() // it was only read from

	id, err := identityNote(index).get()
	return err == nil && id.Version != 0 && !id.Gaps && index.Head().Number != 0
}

func (r *recovery) fill(ctx context.Context, index *cache.Index) (err error) {
	if r.lost, err = r.log.Rebuild(ctx, r.head.Head, index); err != nil {
		return err
	}
	ledger, err := damage.Open(index)
	if err != nil {
		return err
	}

	// A writer's gc would take what the lost parts named for garbage.
	id := identity{Version: homeVersion, Archive: r.keys.ArchiveID(), Shape: r.shape, Gaps: len(r.lost) > 0}
	if !r.options.ReadOnly && !id.Gaps {
		if id.Writer, err = r.takeOver(ctx, index, ledger); err != nil {
			return err
		}
	}

	if _, err := r.fitSpool(); err != nil {
		return err
	}
	if r.unsent != nil {
		if err := index.Apply(*r.unsent); err != nil {
			return err
		}
	}

	snapshot := index.Snapshot()
	defer snapshot.Close()

	if err := r.restoreMarks(ctx, snapshot.Rows(), ledger); err != nil {
		return err
	}
	if !id.follows() {
		if err := r.flagCatalogGaps(ctx, id.Writer, ledger); err != nil {
			return err
		}
	}
	return errors.Join(sentNote(index).set(r.head.Number), identityNote(index).set(id))
}

// takeOver claims an epoch, and then takes in what the old writer committed
// before it could see the claim.
func (r *recovery) takeOver(ctx context.Context, index *cache.Index, ledger *damage.Ledger) (catalog.Writer, error) {
	for {
		writer, lacking, err := r.log.Claim(ctx, r.head.Head)
		if err != nil {
			return writer, fmt.Errorf("taking over as the writer: %w; --read-only needs no write access", err)
		}
		if err := ledger.Flag(lacking, func(f *damage.Flags) { f.Catalog = true }); err != nil {
			return writer, err
		}

		newest, _, err := r.log.Newest(ctx)
		if err != nil {
			return writer, err
		}
		if newest.Position().Compare(r.head.Position()) > 0 {
			if !newest.Continues(r.head.Head) {
				return writer, errors.New("another home is taking over at the same time; stop it, and run `fmsrfs recover` again")
			}
			if err := r.log.Advance(ctx, r.head.Head, newest.Head, index); err != nil {
				return writer, err
			}
			r.head = newest
		}

		if r.head.Position().Writer.Epoch < writer.Epoch {
			return writer, nil
		}
	}
}

func (r *recovery) saveConfig() error {
	if !Exists(string(r.home)) {
		return config.Write(r.home.config(), r.settings)
	}

	old, err := config.Load(r.home.config())
	for i := 0; err == nil && i < len(old.Servers); i++ {
		if url := r.settings.Servers[i].URL; url != old.Servers[i].URL {
			err = config.SetServerURL(r.home.config(), i+1, url)
		}
	}
	return err
}

func (r *recovery) result(ctx context.Context) (RecoverResult, error) {
	result := RecoverResult{Commit: r.head.Number}

	conditions, _ := r.pool.Probe(ctx)
	for i, condition := range conditions {
		status := ServerStatus{Server: i + 1, URL: r.pool.Servers[i].URL(), State: string(condition.State), Reason: condition.Reason}
		result.Servers = append(result.Servers, status)

		if !condition.Usable() {
			result.Warnings = append(result.Warnings, adviceOn(status))
		}
	}

	switch {
	case len(r.lost) > 0:
		return result, errorOf(ErrLost, "no server has a good copy of %d catalog objects, such as %s; the home is read-only, "+
			"and files that they describe are missing, outdated or unreadable: `fmsrfs get` the rest into a new archive", len(r.lost), r.lost[0])
	case r.unreadable != "" && r.unsent == nil:
		return result, errorOf(ErrLost, "no server has a good copy of %s; the home holds the archive as of commit %d, without later changes",
			r.unreadable, r.head.Number)
	}
	return result, nil
}
