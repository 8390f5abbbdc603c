package scrub_test

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/engine/inside"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
)

func TestEachSweepHasAnOrderOfItsOwn(t *testing.T) {
	const segments = 14

	h := rig.New(t)
	for i := range segments {
		h.Store(fmt.Sprint(i), 10)
		h.Synced()
	}

	var (
		mu   sync.Mutex
		read []string
	)
	h.Trouble(faults.Only(faults.Get, "data/", func(_ context.Context, _ faults.Op, name string) error {
		mu.Lock()
		defer mu.Unlock()
		read = append(read, name)
		return nil
	}), 1)

	// After its part of the sweep, a round samples all: the presence and the two chunks of each.
	var order []string
	for round := 0; len(order) < 2*segments; round++ {
		read = nil
		rig.Must(t, inside.Of(h.Archive).Idle(h.Ctx, time.Duration(round+1)*7*time.Hour))
		order = append(order, read[:len(read)-3*segments]...)

		checker := h.State().Checker
		if left := time.Duration(checker.UnseenSeconds) * time.Second; left < segments*6*time.Hour || left > 8*units.Day {
			t.Fatalf("after %d rounds, damage could stay unseen for %v", round+1, left)
		}
	}

	first, second := order[:segments], order[segments:2*segments]
	all := slices.Compact(slices.Sorted(slices.Values(first)))
	if len(all) != segments || !slices.Equal(all, slices.Sorted(slices.Values(second))) || slices.Equal(first, second) || slices.IsSorted(first) {
		t.Errorf("two sweeps went %q and %q", first, second)
	}
}
