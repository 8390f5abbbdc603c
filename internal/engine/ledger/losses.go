package ledger

import (
	"bytes"
	"encoding/hex"
	"errors"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/health"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// The catalog's loss rows carry lost and spoilt bytes over to other homes.

// Import takes in the records and loss rows among some changes of another home's.
func (l *Ledger) Import(changes []catalog.Change) error {
	for _, change := range changes {
		kind := change.Key[:1]
		if (kind != catalog.SegmentPrefix && kind != catalog.LossPrefix) || len(change.Key) != 1+len(segment.ID{}) {
			continue
		}

		record, err := l.spool.Segment(segment.ID([]byte(change.Key[1:])))
		if errors.Is(err, local.ErrNoRow) {
			continue
		} else if err != nil {
			return err
		}

		finding := Finding{Record: record}
		if kind == catalog.LossPrefix {
			loss, _ := catalog.DecodeLoss(change.Value) // a removed row is no loss
			finding.Edit = func(facts *health.Segment) { facts.Lost, facts.Spoilt = loss.Lost, loss.Spoilt }
		}
		if err := l.Note(finding); err != nil {
			return err
		}
	}
	return nil
}

// ImportAll takes in every loss row, for a follower that has loaded the catalog anew.
func (l *Ledger) ImportAll() error {
	rows, err := l.lossRows()
	if err != nil {
		return err
	}
	return l.Import(rows)
}

func (l *Ledger) lossRows() (rows []catalog.Change, err error) {
	err = l.spool.View(func(live local.Rows) error {
		return live.Scan(catalog.LossPrefix, "", func(key string, value []byte) error {
			rows = append(rows, catalog.Change{Key: key, Value: value})
			return nil
		})
	})
	return rows, err
}

// Unpublished returns the changes that make the loss rows agree with the ledger.
func (l *Ledger) Unpublished() (changes []catalog.Change, err error) {
	known := make(map[string][]byte)

	briefs, _ := l.Briefs()
	for id := range briefs.Where(func(b Brief) bool { return b.HasLoss }) {
		if l.spool.Holds(id) {
			continue
		}

		facts, err := l.Segment(id)
		if err != nil {
			return nil, err
		}
		known[catalog.LossKey(id)] = catalog.Loss{Lost: facts.Lost, Spoilt: facts.Spoilt}.Encode()
	}

	rows, err := l.lossRows()
	for _, row := range rows {
		var id segment.ID
		copy(id[:], row.Key[1:])

		if bytes.Equal(known[row.Key], row.Value) {
			delete(known, row.Key)
		} else if !l.Brief(id).HasLoss {
			changes = append(changes, catalog.Change{Key: row.Key, Removed: true})
		}
	}

	for key, value := range known {
		changes = append(changes, catalog.Change{Key: key, Value: value})
	}
	return changes, err
}

// Seed gives a new index the facts that its loss rows hold.
func Seed(index *local.Index) error {
	snapshot := index.Snapshot()
	defer snapshot.Close()

	notes := make(map[string]*entry)
	err := snapshot.Rows().Scan(catalog.LossPrefix, "", func(key string, value []byte) error {
		loss, err := catalog.DecodeLoss(value)
		notes[hex.EncodeToString([]byte(key[1:]))] = &entry{Segment: health.Segment{Lost: loss.Lost, Spoilt: loss.Spoilt}}
		return err
	})
	if err != nil {
		return err
	}
	return segmentNotes(index).SetAll(notes)
}
