package archive

import (
	"cmp"
	"context"

	"github.com/fmsrfs/fmsrfs/cache"
	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/sched"
	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/blobstore"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/browse"
	"github.com/fmsrfs/fmsrfs/internal/engine/check"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
	"github.com/fmsrfs/fmsrfs/internal/engine/evidence"
	"github.com/fmsrfs/fmsrfs/internal/engine/gc"
	"github.com/fmsrfs/fmsrfs/internal/engine/inject"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/engine/locks"
	"github.com/fmsrfs/fmsrfs/internal/engine/repair"
	"github.com/fmsrfs/fmsrfs/internal/engine/rescue"
	"github.com/fmsrfs/fmsrfs/internal/engine/reshape"
	"github.com/fmsrfs/fmsrfs/internal/engine/scrub"
	"github.com/fmsrfs/fmsrfs/internal/engine/setup"
	"github.com/fmsrfs/fmsrfs/internal/engine/transfer"
	"github.com/fmsrfs/fmsrfs/internal/engine/upload"
	"github.com/fmsrfs/fmsrfs/internal/engine/vouch"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// jobs are the parts of the engine. Each owns its state, and holds only what is below it.
type jobs struct {
	committer *commit.Committer
	follower  *commit.Follower
	uploader  *upload.Uploader
	events    *ledger.Events
	readCache *cache.ReadCache
	blobs     *blobstore.Store
	tree      *tree.Tree

	comparer evidence.Comparer
	assessor *evidence.Assessor
	totals   *check.Totals

	// maintenance admits one check, repair or gc at a time.
	maintenance sched.Turn
	checker     check.Checker
	repairer    *repair.Repairer
	rescuer     *rescue.Rescuer
	rescued     rescue.Outcome // when the home was opened
	syncer      *vouch.Syncer
	collector   *gc.Collector
	reshaper    *reshape.Reshaper
	locks       *locks.Keeper
	budget      *scrub.Budget
	scrubber    *scrub.Checker
	watcher     *scrub.Watcher
	copier      *transfer.Copier
	browser     *browse.Browser
}

// assemble builds the jobs from the bottom up.
func (a *Archive) assemble(hooks inject.Hooks) error {
	return errkind.First(
		func() error { return a.assembleWriting(hooks) },
		func() error { return a.assembleFiles(hooks) },
		func() error { return a.assembleUpkeep(hooks) })
}

func (a *Archive) assembleWriting(hooks inject.Hooks) error {
	facts, err := ledger.Open(a.state.Index, a.state.Spool)
	if err != nil {
		return err
	}
	gate, err := commit.NewGate(commit.Parts{Remote: a.remote, State: a.state, Ledger: facts, Logger: a.logger})
	if err != nil {
		return err
	}
	if a.committer, err = commit.NewCommitter(gate, hooks.Now); err != nil {
		return err
	}

	sealer, err := blob.NewSealer(a.remote.Keys().Masters()...)
	if err != nil {
		return err
	}
	sealer.Wary = a.state.Identity().Pinned
	a.committer.Rekeyed = func(keys catalog.Keys) { sealer.SetKeys(keys.Masters()) }

	a.follower = commit.NewFollower(gate, setup.Relocator(a.home, a.remote.Pool))
	a.events = ledger.NewEvents(a.state.Index, a.logger)
	a.uploader = upload.New(upload.Parts{
		Spool: a.state.Spool, Pool: a.remote.Pool, Cluster: a.remote.Cluster, Committer: a.committer,
		Ledger: facts, Tokens: ledger.OwnerTokens(a.state.Index), Params: a.params, Sealer: sealer, Logger: a.logger,
	})
	return nil
}

func (a *Archive) assembleFiles(hooks inject.Hooks) error {

	parts := evidence.Parts{Follower: a.follower, Tokens: a.uploader.Tokens}
	recorder := evidence.Recorder{Parts: parts}

	a.readCache = cache.NewReadCache(a.home.Cache(), a.settings.CacheSize, (*cache.Space)(a.state.Space))
	a.blobs = blobstore.New(blobstore.Parts{
		Sealer: a.uploader.Sealer, Spool: a.state.Spool, Cache: a.readCache, Cluster: a.remote.Cluster, Health: recorder, WaitForRoom: a.uploader.WaitForRoom,
	})
	a.remote.Cluster.Judge = (&blobstore.Judge{Store: a.blobs, Index: a.state.Index}).Wrong
	a.tree = tree.New(a.state.Spool, a.blobs, a.state.Identity().Gaps)

	files := &evidence.Files{Tree: a.tree, Spool: a.state.Spool}
	a.comparer = evidence.Comparer{Parts: parts, Listed: hooks.ListedSegments}
	a.assessor = evidence.NewAssessor(parts, files, a.uploader)
	a.assessor.BackupDue, a.assessor.BackupRetired, a.assessor.Now = a.settings.BackupDue, a.settings.BackupRetired, hooks.Now
	a.totals = &check.Totals{Index: a.state.Index, Spool: a.state.Spool, Tokens: parts.Tokens, Events: a.events, Counted: hooks.ListedSegments}
	a.checker = check.Checker{
		Examiner: check.Examiner{Recorder: recorder}, Comparer: a.comparer, Assessor: a.assessor,
		Events: a.events, Files: files, MaxBlock: a.settings.Check.Block,
	}
	return nil
}

func (a *Archive) assembleUpkeep(hooks inject.Hooks) (err error) {
	a.maintenance = sched.NewTurn()
	a.rescuer = &rescue.Rescuer{Gate: a.committer.Gate, Tree: a.tree, Blobs: a.blobs, Now: hooks.Now}
	a.repairer = &repair.Repairer{
		Committer: a.committer, Comparer: a.comparer, Examiner: a.checker.Examiner, Assessor: a.assessor,
		Uploads: a.uploader, Events: a.events,
		Mover: repair.Mover{
			Blobs: a.blobs, Cluster: a.remote.Cluster, Pool: a.remote.Pool, Ledger: a.committer.Ledger,
			Tokens: a.uploader.Tokens, Params: a.params, SegmentSize: func() int { return int(a.state.Spool.SegmentSize()) },
		},
	}

	syncer := &vouch.Syncer{
		Committer: a.committer, Tree: a.tree, Blobs: a.blobs, Uploader: a.uploader, Comparer: a.comparer, Assessor: a.assessor,
		Repairer: a.repairer, Rescuer: a.rescuer, Maintenance: a.maintenance, Completing: sched.NewTurn(),
	}
	a.syncer, a.repairer.MergeForks = syncer, syncer.MergeForks
	a.collector = &gc.Collector{
		Committer: a.committer, Comparer: a.comparer, Assessor: a.assessor, Repairer: a.repairer, Blobs: a.blobs, Uploads: a.uploader,
		MergeForks: syncer.MergeForks, Now: hooks.Now, MaxMarks: hooks.GCMarks, MinGathered: hooks.GCGathered,
	}
	a.reshaper = &reshape.Reshaper{
		Committer: a.committer, Comparer: a.comparer, Repairer: a.repairer, Uploads: a.uploader, MergeForks: syncer.MergeForks,
		Sweep: func(ctx context.Context) error {
			_, err := a.collector.Collect(ctx, gc.Options{Keep: Forever})
			return err
		},
		Retune: func() {
			a.state.Spool.SetSegmentSize(cmp.Or(hooks.SegmentSize, a.remote.Pool.SegmentSize(a.remote.Pool.Roster())))
		},
	}
	a.rescuer.Welcome = a.reshaper.Welcome
	a.reshaper.Retune()

	a.copier = &transfer.Copier{
		Tree: a.tree, Blobs: a.blobs, Pool: a.remote.Pool, Home: a.home, Logger: a.logger, Gaps: a.state.Identity().Gaps,
		Index: a.state.Index, Unsent: a.uploader.Unsent,
	}

	a.browser = &browse.Browser{Tree: a.tree, Spool: a.state.Spool, Index: a.state.Index}
	a.locks = &locks.Keeper{Committer: a.committer, Comparer: a.comparer, Turn: sched.NewTurn()}
	if err := a.locks.Heed(); err != nil {
		return err
	}

	if a.budget, err = scrub.NewBudget(a.committer.Gate, a.settings.Check, hooks.Now); err != nil {
		return err
	}
	a.watcher = scrub.NewWatcher(a.comparer, a.assessor, a.budget, a.home, a.settings.OnStateChange)
	a.scrubber, err = scrub.NewChecker(scrub.Parts{
		Settings: a.settings.Check, Budget: a.budget, Locks: a.locks, Activity: &a.tree.Activity, Maintenance: a.maintenance,
		Examiner: a.checker.Examiner, Comparer: a.comparer, Assessor: a.assessor, Repairer: a.repairer,
		Events: a.events, Logger: a.logger, MergeForks: syncer.MergeForks, Now: hooks.Now,
	})
	return err
}
