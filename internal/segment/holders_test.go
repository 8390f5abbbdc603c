package segment

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
)

// scattered places shards on a list of servers, and lets the rest of it stand in.
type scattered []int

func (s scattered) Place(_ context.Context, width int, _ int64) (holders []Holder, err error) {
	for _, server := range s[:width] {
		holders = append(holders, Holder{server, 100 + server})
	}

	return holders, nil
}

func (s scattered) StandIn(_ context.Context, _, tried ServerSet, _ int64) (Holder, bool) {
	i := slices.IndexFunc(s, func(server int) bool { return !tried.Has(server) })
	return Holder{s[max(i, 0)], 100 + s[max(i, 0)]}, i >= 0
}

func TestPositionsNeedNotFollowServers(t *testing.T) {
	for _, p := range []Params{usual, DefaultParams(coding.FMSR, 5, 3), DefaultParams(coding.RS, 4, 2)} {
		g := newServers(t, 8)
		order := g.random.Perm(8)
		g.Placer = scattered(order)

		g.faults[order[1]].Before(faults.Fail(faults.ErrInjected))
		g.upload(p, 300*kib)
		if holders := g.record.Holders(); g.record.Missing != 0 || holders.Has(order[1]) || !holders.Has(order[p.Servers]) {
			t.Fatalf("in the order %v it is on %b, without %b", order, holders, g.record.Missing)
		}

		lost, altered := order[0], order[2]
		must(t, os.Remove(g.path(lost)))
		g.record, _, _ = g.Repair(t.Context(), g.record, setOf(lost))
		g.edit(altered, func(shard []byte) { shard[len(shard)/2] ^= 1 })

		report, err := g.CheckFull(t.Context(), g.record)
		if err != nil || report.failed() != setOf(altered) || !strings.Contains(report.Causes[altered].Error(), fmt.Sprint("server ", 100+altered)) {
			t.Fatalf("got %+v, %v", report, err)
		}

		// A copy is a shard wherever the record says that it is.
		must(t, g.CopyShard(t.Context(), g.record, lost, g.stores[order[7]], false))
		must(t, os.Remove(g.path(lost)))
		g.record = g.record.Moved(lost, Holder{order[7], 7})
		g.reloadRecord()

		for _, server := range (g.record.Holders().Without(order[7]).Without(altered)).Indexes()[p.Need-1:] {
			must(t, os.Remove(g.path(server)))
		}
		must(t, os.Remove(g.path(altered)))

		g.restart()
		got := make([]byte, len(g.data))
		if _, err := g.Read(t.Context(), g.record, 0, got); err != nil || !bytes.Equal(got, g.data) {
			t.Fatalf("%+v: %v", p, err)
		}
	}
}

func TestARecordOnTheFirstServersStaysPlain(t *testing.T) {
	g := newRig(t, usual, kib)
	plain, err := g.record.MarshalBinary()
	must(t, err)

	back, err := g.record.Moved(1, Holder{9, 12}).Moved(9, Holder{1, 2}).MarshalBinary()
	if err != nil || !bytes.Equal(back, plain) || plain[0] != formatVersion {
		t.Errorf("got %x, %v", back, err)
	}
}

func TestAgentsCombineChunksInTheOrderOfPositions(t *testing.T) {
	g := newAgentRig(t, DefaultParams(coding.FMSR, 5, 3), 0)
	g.Placer = scattered{3, 0, 4, 2, 1}
	g.upload(g.record.Params, 200*kib)

	g.remove(2)
	g.expect(g.repair(setOf(2)), Report{})
	if g.expectHealthy(); g.count(combining) != 1 {
		t.Errorf("%d combinations", g.count(combining))
	}
}
