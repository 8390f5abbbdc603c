package repair

import (
	"context"
	"errors"

	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// A segment's new record is staged in the home while it cannot be committed: until a new
// place is whole, or after an interruption. The next repair then need not rebuild it.
type stagedRecord struct {
	Old, Next []byte
}

func (r *Repairer) stagedNotes() local.Notes[stagedRecord] {
	return local.NotesOf[stagedRecord](r.Index, "rebuilt")
}

func (r *Repairer) stage(round ...rebuilt) error {
	notes := make(map[string]*stagedRecord)

	for _, b := range round {
		old, oldErr := b.old.MarshalBinary()
		next, nextErr := b.next.MarshalBinary()
		if err := errors.Join(oldErr, nextErr); err != nil {
			return err
		}
		notes[b.old.ID.String()] = &stagedRecord{Old: old, Next: next}
	}

	if len(notes) == 0 {
		return nil
	}
	return r.stagedNotes().SetAll(notes)
}

func (w *work) keepForLater() error { return w.stage(w.takeRebuilt()...) }

func (r *Repairer) unstage(round []rebuilt) error {
	notes := make(map[string]*stagedRecord)
	for _, b := range round {
		notes[b.old.ID.String()] = nil
	}
	return r.stagedNotes().SetAll(notes)
}

// stagedFor returns the record that was staged to follow this very one.
func (r *Repairer) stagedFor(record segment.Record) (b rebuilt, found bool) {
	note, err := r.stagedNotes().Get(record.ID.String())
	if err != nil || b.old.UnmarshalBinary(note.Old) != nil || b.next.UnmarshalBinary(note.Next) != nil {
		return b, false
	}
	return b, b.old.SameShards(record)
}

// staged returns a record that rebuilds the bad servers, if its shards are still there.
func (r *Repairer) staged(ctx context.Context, cluster *segment.Cluster, record segment.Record, bad segment.ServerSet) (segment.Record, bool) {
	b, found := r.stagedFor(record)
	if !found || b.servers() != bad {
		return record, false
	}

	for _, server := range bad.Indexes() {
		if cluster.CheckPresence(ctx, b.next, server) != nil {
			return record, false
		}
	}
	return b.next, true
}
