// Package vouch is sync: it gets everything onto the servers, gives those that are back
// what they missed, and then has the evidence judged. Its steps run one way, from the spool
// to the verdict.
package vouch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/sched"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/blobstore"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
	"github.com/fmsrfs/fmsrfs/internal/engine/evidence"
	"github.com/fmsrfs/fmsrfs/internal/engine/health"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/engine/repair"
	"github.com/fmsrfs/fmsrfs/internal/engine/rescue"
	"github.com/fmsrfs/fmsrfs/internal/engine/upload"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

const (
	flushInterval = 500 * time.Millisecond
	// idleFile is how long writes stay in the buffer of a file that is left open.
	idleFile = 5 * time.Second

	maintenancePatience = 5 * time.Second
)

// Syncer syncs an archive.
type Syncer struct {
	*commit.Committer
	Tree     *tree.Tree
	Blobs    *blobstore.Store
	Uploader *upload.Uploader
	Comparer evidence.Comparer
	Assessor *evidence.Assessor
	Repairer *repair.Repairer
	Rescuer  *rescue.Rescuer

	// Maintenance admits one check, repair or gc at a time. Completing admits one Sync to
	// wait for it, so that a second one does not give up on the first.
	Maintenance, Completing sched.Turn
}

// Sync returns the servers that are not ok, and the verdict as an error. Without a deadline
// it gives up on uploads after one fresh attempt.
func (s *Syncer) Sync(ctx context.Context) (bad segment.ServerSet, err error) {
	if s.Identity().Follows() {
		return 0, s.follow(ctx)
	}

	if err := s.store(ctx); err != nil {
		return 0, err
	}

	// The commit of an interrupted repair, gc or rotation is in no batch.
	var unsent error
	if _, rotating := s.Rotating(); rotating || s.Sent().Hash != s.Index.Head().Hash {
		unsent = s.ResumeUrgently(ctx)
	}

	answered, err := s.Comparer.Survey(ctx, s.Pool.Usable(), true)
	if err != nil {
		return 0, err
	}

	var tending error
	if answered.Len() > s.Pool.Quorum() {
		if s.Pool.Upgraded() || s.hasSnapshots() {
			s.Pool.Upgrade(ctx)
		}
		tending = s.tend(ctx, answered)
	} else {
		tending = s.Repairer.FindBridges(ctx, repair.Plan{})
	}
	if err := cmp.Or(s.Spool.Refusal(), ctx.Err()); err != nil {
		return 0, err
	}

	verdict, err := s.Conclude(ctx)
	if err != nil {
		return 0, err
	}
	return verdict.Bad, cmp.Or(s.Tree.TakeUnheard(), verdict.Err(), tending, unsent)
}

// store gets all closed files committed.
func (s *Syncer) store(ctx context.Context) error {
	s.Pool.Retry()
	s.Pool.Probe(ctx)

	buffered := s.Tree.FlushIdle(ctx, time.Now())
	if err := cmp.Or(s.flush(ctx), buffered); err != nil {
		return s.unsaved(ctx, units.FormatSize(s.Spool.Pending())+" not uploaded, and stays in the spool for the next try", err)
	}
	return nil
}

// follow has no writes to vouch for. It compares the servers for the sake of the status.
func (s *Syncer) follow(ctx context.Context) error {
	_, usable := s.Pool.Probe(ctx)
	if err := s.Comparer.CatchUp(ctx); err != nil {
		return err
	}

	_, err := s.Comparer.Survey(ctx, usable, true)
	if err == nil && s.Identity().Gaps {
		return errkind.Errorf(segment.ErrLost, "a part of the catalog had no good copy when this home was built; "+
			"if a server has come back since, run `fmsrfs recover`, and otherwise copy the rest into a new archive")
	}
	return err
}

// flush writes a journal anew that has gone bad while its changes are still in memory.
func (s *Syncer) flush(ctx context.Context) error {
	flush := s.Uploader.Flush
	if _, patient := ctx.Deadline(); patient {
		flush = s.Uploader.FlushPatiently
	}

	err := flush(ctx)
	if !errors.Is(err, local.ErrJournalDamaged) {
		return err
	}

	resume, stopErr := s.Uploader.Stop(ctx)
	if stopErr != nil {
		return stopErr
	}
	squashErr := s.Squash(ctx, s.Blobs.IsIntact, commit.Nothing)
	resume()

	if squashErr != nil {
		return fmt.Errorf("%w; unmount, and the next command saves what it can", errors.Join(err, squashErr))
	}
	return flush(ctx)
}

// unsaved explains a failed upload. Its cause must not pass for lost data or
// for a write that is merely degraded.
func (s *Syncer) unsaved(ctx context.Context, what string, cause error) error {
	if errors.Is(cause, errkind.ErrReadOnly) || s.Superseded() {
		return cmp.Or(s.Spool.Refusal(), cause)
	}

	if stalled := s.Uploader.Stalled(); errors.Is(cause, context.DeadlineExceeded) && stalled != nil {
		cause = errkind.Errorf(cause, "timed out: %v", stalled)
	} else if errors.Is(cause, context.DeadlineExceeded) {
		cause = errkind.Errorf(cause, "timed out")
	}
	err := fmt.Errorf("%s: %w", what, cause)

	if ctx.Err() == nil {
		_, _ = s.Comparer.Survey(ctx, s.Pool.Usable(), false) // the advice is just vaguer without
	}
	if verdict, _ := s.Conclude(context.WithoutCancel(ctx)); len(verdict.Advice) > 0 {
		return fmt.Errorf("%w; %s", err, verdict.AdviceText())
	}
	return err
}

// tend takes forks in, and gives the servers that are back what they missed.
func (s *Syncer) tend(ctx context.Context, answered segment.ServerSet) error {
	if err := s.Completing.Take(ctx); err != nil {
		return err
	}
	defer s.Completing.Give()

	forks, err := s.Forks()
	if err != nil {
		return err
	}
	if len(forks) == 0 && s.Ledger.Wanting()&answered == 0 {
		return s.Repairer.Announce(ctx)
	}

	// The idle-time checker makes way. A check or repair may run for hours, and
	// until it ends the write stays degraded.
	s.Tree.Activity.Touch()
	waiting, cancel := context.WithTimeout(ctx, maintenancePatience)
	defer cancel()
	if s.Maintenance.Take(waiting) != nil {
		return ctx.Err()
	}
	defer s.Maintenance.Give()

	// A fork can bring servers.
	known := s.Pool.All()
	if err := s.MergeForks(ctx); err != nil {
		return err
	}
	_, err = s.Repairer.Repair(ctx, repair.Plan{Complete: answered | s.Pool.Usable()&^known})
	return err
}

// MergeForks takes in the files of other lines of commits, commits them, and proves their
// shards. The caller holds the Maintenance turn.
func (s *Syncer) MergeForks(ctx context.Context) error {
	if forks, err := s.Forks(); err != nil || len(forks) == 0 {
		return err
	}

	return errkind.First(
		func() error { _, err := s.Rescuer.MergeForks(ctx); return err },
		func() error { return s.Uploader.Flush(ctx) },
		func() error { _, err := s.Comparer.Survey(ctx, s.Pool.Usable(), false); return err })
}

// Conclude judges the evidence, remembers which servers are full, and gives the others their reserves.
func (s *Syncer) Conclude(ctx context.Context) (health.Verdict, error) {
	verdict, err := s.Assessor.Verdict(ctx, evidence.Scope{})
	if err != nil {
		return verdict, err
	}

	err = s.Ledger.Edit(s.Pool.All(), func(server int, facts *ledger.Server) { facts.Full = verdict.Servers[server].Full })
	if err != nil || verdict.Evidence.Pending {
		return verdict, err
	}

	for _, i := range (s.Pool.All() &^ verdict.Bad).Indexes() {
		s.Pool.Servers[i].ForgetWriteFailure()
	}
	s.Pool.FillReserves(ctx, s.Pool.All()&^verdict.Bad)
	return verdict, err
}

// FlushWhenIdle stores idle files and closes batches that are due, so that they are
// uploaded without a sync. It runs until ctx ends.
func (s *Syncer) FlushWhenIdle(ctx context.Context) {
	ticker := time.NewTicker(flushInterval)
	defer ticker.Stop()

	for {
		select {
		case <-ctx.Done():
			return
		case now := <-ticker.C:
			// The next write, close or sync meets the same errors, and has a caller to tell.
			_ = s.Tree.FlushIdle(ctx, now.Add(-idleFile))
			_ = s.Spool.CutIfDue(now)

			// A backlog stays for long, so it is worth protecting from a power cut.
			if s.Uploader.Stalled() != nil && now.Sub(s.Tree.Activity.Last()) > idleFile {
				_ = s.Spool.Sync()
			}
		}
	}
}
