package check_test

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/engine/inject"
	"github.com/fmsrfs/fmsrfs/internal/engine/inside"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
)

func TestALargeArchiveIsCountedAndSampledWithoutAScan(t *testing.T) {
	h := stored(t)
	exact := h.State()

	hooks := inject.From(h.Ctx)
	hooks.ListedSegments = 2
	h.Ctx = inject.With(h.Ctx, hooks)
	h.Open()

	if got := h.State(); got.Segments != exact.Segments || got.StoredBytes != exact.StoredBytes || got.Tokens != exact.Tokens || got.Segments <= 2 {
		t.Fatalf("got %+v, want %+v", got, exact)
	}

	var (
		mu   sync.Mutex
		read = make(map[string]bool)
	)
	h.Trouble(faults.Only(faults.Get, "data/", func(_ context.Context, _ faults.Op, name string) error {
		mu.Lock()
		defer mu.Unlock()
		read[name] = true
		return nil
	}), 1)

	rig.Must(t, inside.Of(h.Archive).Idle(h.Ctx, 2*time.Hour))
	if int64(len(read)) != exact.Segments {
		t.Errorf("a round has read from %d of %d segments", len(read), exact.Segments)
	}
}
