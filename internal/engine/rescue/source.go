package rescue

import (
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
)

// source is the changes to rescue, as each row's last one.
type source struct {
	changes map[string]catalog.Change
	// settled are the keys whose changes were taken in before. They only help to read the others.
	settled map[string]bool
	// sealed returns a blob that only the source has, unverified; nil if it has none.
	sealed func(blob.ID) []byte
}

func newSource(sealed func(blob.ID) []byte) source {
	if sealed == nil {
		sealed = func(blob.ID) []byte { return nil }
	}
	return source{changes: make(map[string]catalog.Change), settled: make(map[string]bool), sealed: sealed}
}

func (s source) add(changes []catalog.Change, settled bool) {
	for _, change := range changes {
		if s.changes[change.Key] = change; settled {
			s.settled[change.Key] = true
		} else {
			delete(s.settled, change.Key)
		}
	}
}

func (s source) addCommit(c catalog.Commit, settled bool) {
	for _, batch := range c.Batches {
		s.add(slices.Concat(batch.Changes, batch.Added), settled)
	}
}

// snapshots returns those that the changes make.
func (s source) snapshots() (made []catalog.Snapshot) {
	for key, change := range s.changes {
		if key[:1] != catalog.SnapshotPrefix || change.Removed || s.settled[key] {
			continue
		}
		if snapshot, err := catalog.DecodeSnapshot(key, change.Value); err == nil {
			made = append(made, snapshot)
		}
	}
	return made
}
