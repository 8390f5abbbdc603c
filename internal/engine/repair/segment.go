package repair

import (
	"context"
	"errors"
	"fmt"

	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/check"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
	"github.com/fmsrfs/fmsrfs/internal/engine/health"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

func (w *work) repairSegment(ctx context.Context, record segment.Record, bad segment.ServerSet, plan Plan) (err error) {
	if bad, err = w.confirm(ctx, record, bad, plan.Confirm); err != nil {
		return err
	}

	for _, server := range (plan.Verify & record.Holders() &^ bad &^ record.Missing &^ w.refusers()).Indexes() {
		var report segment.Report
		if err := w.Cluster.VerifyShard(ctx, record, server); catalog.IsBad(err) {
			bad = bad.With(server)
			report.Note(server, err)
		} else if err != nil {
			return err
		}

		if err := w.Examiner.Note(ctx, record, report, false); err != nil {
			return err
		}
	}
	if bad == 0 {
		return nil
	}

	next, err := w.rebuild(ctx, w.Cluster, record, bad, 0)
	if next.SameShards(record) {
		return err
	}

	w.mu.Lock()
	defer w.mu.Unlock()
	w.rebuilt = append(w.rebuilt, rebuilt{record, next})
	return err
}

// confirm returns those of the bad servers that still are.
func (w *work) confirm(ctx context.Context, record segment.Record, bad, doubted segment.ServerSet) (segment.ServerSet, error) {
	for _, server := range (bad & doubted &^ record.Missing).Indexes() {
		if err := w.Cluster.VerifyShard(ctx, record, server); catalog.IsBad(err) {
			continue
		} else if err != nil {
			return 0, err
		}

		// Its tags are good, so only the row check can tell.
		report, err := w.Examiner.Examine(ctx, record, check.Examination{Whole: true})
		return bad & (report.Missing | report.Corrupt | record.Missing), err
	}
	return bad, nil
}

// rebuild stores new shards for the bad servers, and returns the record that names them.
// That is the old record if none was stored. A segment beyond the code's reach is no error.
// The unread servers' old places could not be asked, so nothing is learnt about their shards.
func (w *work) rebuild(ctx context.Context, cluster *segment.Cluster, record segment.Record, bad, unread segment.ServerSet) (segment.Record, error) {
	if next, found := w.staged(ctx, cluster, record, bad); found {
		return next, nil
	}
	return w.rebuildAnew(ctx, cluster, record, bad, unread)
}

func (w *work) rebuildAnew(ctx context.Context, cluster *segment.Cluster, record segment.Record, bad, unread segment.ServerSet) (segment.Record, error) {
	known, err := w.Ledger.Segment(record.ID)
	if err != nil {
		return record, err
	}

	// A minimal repair proves nothing about the rows that it does not read, and its new shard
	// adds nothing to the helpers. An old shard that is still there may hold the only copy of
	// some rows, so it is replaced only from the whole segment.
	repair := cluster.Repair
	gone := known.Absent | record.Missing | ^w.Pool.Usable()
	if bad&^gone != 0 || len(known.Lost) > 0 || (bad|known.Wanting()).Len() > record.Params.Servers-record.Params.Need {
		repair = cluster.RepairExactly
	}

	next, report, err := repair(ctx, record, bad)
	if ctx.Err() != nil {
		return record, ctx.Err()
	}

	// What the report says of the bad servers is about their new shards.
	refused := report.Unreachable & bad
	if errors.Is(err, segment.ErrLost) {
		refused = 0
	}
	met := report
	if met.Unreachable &^= bad; unread != 0 {
		met.Missing, met.Corrupt, met.Lost = met.Missing&^unread, met.Corrupt&^unread, nil
	}
	noteErr := w.Examiner.Note(ctx, record, met, false)

	w.mu.Lock()
	defer w.mu.Unlock()

	switch w.refusing |= refused; {
	case errors.Is(err, segment.ErrLost):
		if w.beyond == nil {
			w.beyond = make(map[segment.ID]bool)
		}
		w.beyond[record.ID] = true
		return record, noteErr
	case err != nil:
		return record, err
	case refused != 0:
		return next, fmt.Errorf("segment %s: %w", record.ID, w.Pool.Trouble(refused))
	case len(known.Lost) > 0: // it has just been read whole
		return next, errors.Join(noteErr, w.Ledger.Note(ledger.Finding{Record: record, Edit: func(facts *health.Segment) { facts.Lost = nil }}))
	default:
		return next, noteErr
	}
}

// salvage moves what can still be read out of segments that cannot be rebuilt, so that it
// is on all servers again. It tries every blob, since a check finds losses by whole rows.
func (w *work) salvage(ctx context.Context) error {
	if len(w.beyond) == 0 {
		return nil
	}

	snapshot := w.Index.Snapshot()
	defer snapshot.Close()

	var readable []Blob
	err := snapshot.Rows().Locations("", func(id blob.ID, at catalog.Location) error {
		if w.beyond[at.Segment] && !w.Ledger.Brief(at.Segment).Gone(w.Pool.Void()) {
			readable = append(readable, Blob{id, at})
		}
		return nil
	})
	if err != nil {
		return err
	}

	for len(readable) > 0 {
		var copied Copies
		if copied, readable, err = w.Mover.Copy(ctx, readable, w.Pool.All()); err != nil {
			return err
		}
		if len(copied.Changes) == 0 {
			continue
		}
		if err := w.Pass(ctx, func(uint64) (commit.Remedy, error) { return copied.Remedy, nil }); err != nil {
			return err
		}
	}
	return nil
}

// FindBridges reads the segments that have too few shards, if older ones may make up for them. The idle
// checker leaves that to its sweep.
func (r *Repairer) FindBridges(ctx context.Context, plan Plan) error {
	briefs, _ := r.Ledger.Briefs()
	void := r.Pool.Void()

	for id := range briefs.Where(func(b ledger.Brief) bool { return b.Gone(void) }) {
		if plan.Afford != nil || !plan.Scope.Has(id) {
			continue
		}

		if record, err := r.Spool.Segment(id); err == nil && r.Cluster.HasOlder(ctx, record, r.Pool.Usable()) {
			if _, err := r.Examiner.Examine(ctx, record, check.Examination{Whole: true}); err != nil {
				return err
			}
		}
	}
	return ctx.Err()
}
