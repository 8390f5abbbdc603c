package segment

import (
	"errors"
	"os"
	"testing"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
)

func TestCheckTellsThreeKindsOfTroubleApart(t *testing.T) {
	g := newRig(t, usual, 3*mib)
	last := g.record.Rows() - 1

	g.expect(g.check(nil, Range{0, last + 1}), Report{})

	g.remove(0)
	g.edit(1, func(shard []byte) { shard[g.record.blockOffset(1, last)+9]++ })
	g.faults[2].Before(faults.Fail(faults.ErrInjected))

	g.expect(g.check(nil, Range{0, last}), Report{Missing: setOf(0), Unreachable: setOf(2)})
	g.expect(g.check(nil, Range{5, 6}, Range{last, last + 1}), Report{Missing: setOf(0), Corrupt: setOf(1), Unreachable: setOf(2)})

	if _, err := g.Check(t.Context(), g.record, []Range{{last, last + 2}}, nil); err == nil {
		t.Error("rows beyond the end were checked")
	}
}

func TestCheckReadsOnlyItsRows(t *testing.T) {
	g := newRig(t, usual, mib)
	g.check(nil, Range{3, 5}, Range{9, 10})

	if read := g.meter.Usage().BytesRead; read != 3*8*integrity.SealedSize {
		t.Errorf("three rows took %d bytes", read)
	}
}

func TestTheRowCheckCatchesWrongCodingUnderValidTags(t *testing.T) {
	for _, c := range []struct {
		p            Params
		wrong, named ServerSet
	}{
		{usual, setOf(2), setOf(2)},
		{DefaultParams(coding.RS, 4, 2), setOf(0), setOf(0)},
		{DefaultParams(coding.FMSR, 6, 3), setOf(0, 4), setOf(0, 4)},
		{DefaultParams(coding.RS, 16, 8), setOf(0), setOf(0)},
		// With one server to spare the row check cannot tell who is wrong.
		{DefaultParams(coding.RS, 3, 2), setOf(1), setOf(0, 1, 2)},
	} {
		g := newRig(t, c.p, 25*c.p.RowSize())
		for _, server := range c.wrong.Indexes() {
			g.miscode(server, Range{4, 5})
		}

		g.expect(g.check(nil, Range{0, 4}), Report{})
		g.expect(g.check(nil, Range{4, 5}), Report{Corrupt: c.named})
		g.expect(g.checkFull(), Report{Corrupt: c.named})

		g.repair(c.named)
		g.expectHealthy()
	}
}

// alterConsistently adds a codeword to some rows of all shards, with valid tags.
func (g *rig) alterConsistently(rows Range) {
	for server := range g.roots {
		g.retag(server, rows, func(chunk int, block []byte) { block[7] ^= g.record.code.Matrix[chunk][0] })
	}
}

func TestDigestsCatchAHolderOfTheAuditKey(t *testing.T) {
	g := newRig(t, usual, mib)
	g.alterConsistently(Range{4, 6})

	g.expect(g.check(nil, Range{4, 6}), Report{})
	g.expect(g.checkFull(), Report{Corrupt: setOf(0, 1, 2, 3)})

	g.repair(setOf(0, 1, 2, 3))
	g.expectHealthy()
}

func TestCheckFullSeesEveryPartOfAShard(t *testing.T) {
	g := newRig(t, usual, 100*kib)
	r, original := g.record, g.shard(1)

	for _, offset := range []int{0, headerPrefix, r.headerSize() - 1, r.blockOffset(0, 1) - 1, r.blockOffset(0, r.dataRows()), len(original) - 17} {
		g.edit(1, func(shard []byte) { shard[offset]++ })
		g.expect(g.checkFull(), Report{Corrupt: setOf(1)})
		must(t, os.WriteFile(g.path(1), original, 0o600))
	}

	if report := g.checkFull(); report.failed() != 0 || len(report.Tokens) != usual.Tokens {
		t.Errorf("got %+v", report)
	}
}

func TestPresenceAndSize(t *testing.T) {
	g := newRig(t, DefaultParams(coding.FMSR, 5, 2), 100*kib)
	g.remove(1)
	must(t, os.Truncate(g.path(2), g.record.ShardSize()-1))
	must(t, os.Truncate(g.path(3), g.record.ShardSize()+1))
	g.faults[4].Before(faults.Fail(faults.ErrInjected))

	for server, want := range []error{nil, cloudio.ErrMissing, cloudio.ErrCorrupt, cloudio.ErrCorrupt, cloudio.ErrUnreachable} {
		if err := g.CheckPresence(t.Context(), g.record, server); !errors.Is(err, want) {
			t.Errorf("server %d: got %v, want %v", server+1, err, want)
		}
	}

	g.expect(g.checkFull(), Report{Missing: setOf(1), Corrupt: setOf(2, 3), Unreachable: setOf(4)})
}
