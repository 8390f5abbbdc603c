package check

import (
	"cmp"
	"sync"

	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// Totals spares each status a scan of the segments.
type Totals struct {
	Index  *local.Index
	Spool  *local.Spool
	Tokens ledger.Tokens
	Events *ledger.Events
	// Counted is how many segments are read at most; 0 is the usual number.
	Counted int

	mu      sync.Mutex // guards the fields below
	version [2]uint64  // the commit and the event count that these are for
	census  Census
	tokens  int64
}

// Get returns the census of the whole archive, and how many tokens are left. In a large
// archive that number is an estimate.
func (t *Totals) Get() (Census, int64, error) {
	t.mu.Lock()
	defer t.mu.Unlock()

	version := [2]uint64{t.Index.Head().Number, t.Events.Added()}
	if version == t.version {
		return t.census, t.tokens, nil
	}

	t.version, t.census, t.tokens = [2]uint64{}, Census{}, 0
	err := t.Spool.EachSegment(segment.ID{}, func(record segment.Record) error {
		if t.census.Segments == int64(cmp.Or(t.Counted, countedSegments)) {
			return cmp.Or(t.extrapolate(), local.ErrStop)
		}

		tokens, err := t.Tokens.Left(record)
		t.census.Add(record, 1)
		t.tokens += int64(tokens)
		return err
	})
	if err == nil {
		t.version = version
	}
	return t.census, t.tokens, err
}

func (t *Totals) extrapolate() error {
	tally, err := t.Index.Tally()
	if err == nil {
		t.census, t.tokens = censusOf(tally), t.tokens*tally.Total.Segments/t.census.Segments
	}
	return err
}
