package ledger_test

import (
	"slices"
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/engine/health"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
)

// open returns the ledger of a closed home.
func open(t *testing.T, h *rig.Home) (*ledger.Ledger, *home.State) {
	h.Stop()
	master, err := home.ReadKey(h.Key())
	rig.Must(t, err)
	state, err := home.Dir(h.Dir).Open(master, local.SpoolOptions{Limit: 1 << 30})
	rig.Must(t, err)

	l, err := ledger.Open(state.Index, state.Spool)
	rig.Must(t, err)
	return l, state
}

func TestAFactLastsUntilItsShardIsReplaced(t *testing.T) {
	h := rig.New(t)
	h.Store("f", 100)
	h.Synced()

	var record segment.Record
	l, state := open(t, h)
	rig.Must(t, state.Spool.EachSegment(segment.ID{}, func(r segment.Record) error { record = r; return nil }))
	rig.Must(t, l.Note(ledger.Finding{Record: record, Edit: func(s *health.Segment) { s.Found(0, 0b0110) }}))
	rig.Must(t, state.Close())

	h.Open()
	rig.Must(t, h.Rebuild(2))

	l, state = open(t, h)
	defer state.Close()
	if l.Brief(record.ID).Bad != 0b0100 || l.Wanting() != 0b0100 {
		t.Errorf("got %+v", l.Brief(record.ID))
	}
}

func TestAComparisonDoesNotVouchForAServerThatFailedMeanwhile(t *testing.T) {
	l, state := open(t, rig.New(t))
	defer state.Close()

	began := l.Doubts()
	rig.Must(t, l.Doubt(0b01, true))
	rig.Must(t, l.Vouch(0b11, began, func(_ int, s *ledger.Server) { s.Compared, s.Catalog = "here", false }))

	if first, second := l.Server(0), l.Server(1); first.Compared != "" || !first.Catalog || second.Compared != "here" {
		t.Errorf("got %+v and %+v", first, second)
	}
}

func TestANoticeOutlastsItsHomeAndCountsOnce(t *testing.T) {
	h := rig.New(t)
	_, state := open(t, h)
	for range 2 {
		rig.Must(t, ledger.AddNotice(state.Spool, health.Notice{Time: time.Now(), Cause: "a flood", Files: []string{"a\xff"}}))
	}
	rig.Must(t, state.Close())

	h.Open()
	rig.WantError(t, h.TrySync(), archive.ErrLost, "a flood")

	next := h.Recovered(archive.RecoverOptions{ReadOnly: true})
	if losses := next.State().Losses; len(losses) != 1 || !slices.Equal(losses[0].Files, []string{"a\xff"}) {
		t.Errorf("got %+v", losses)
	}
}
