package ledger

import (
	"maps"
	"math/rand/v2"
	"testing"

	"github.com/fmsrfs/fmsrfs/internal/engine/health"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

func TestACopyOfTheBriefsStaysAsItWas(t *testing.T) {
	type moment struct {
		got  Briefs
		want map[segment.ID]Brief
	}

	var moments []moment
	random, table, model := rand.New(rand.NewPCG(testenv.Seed(t), 0)), newBriefTable(), make(map[segment.ID]Brief)

	for range 2000 {
		id := segment.ID{byte(random.IntN(3)), byte(random.IntN(4))}
		brief := Brief{Shards: health.Shards{Bad: segment.ServerSet(random.IntN(2))}, HasLoss: random.IntN(8) == 0}

		table.set(id, brief)
		if model[id] = brief; brief == (Brief{}) {
			delete(model, id)
		}
		if random.IntN(10) == 0 {
			moments = append(moments, moment{table.copy(), maps.Clone(model)})
		}
	}

	hasLoss := func(b Brief) bool { return b.HasLoss }
	for _, m := range moments {
		counts, lossy := make(map[Brief]int64), make(map[segment.ID]Brief)
		for id, brief := range m.want {
			if counts[m.got.Of(id)]++; hasLoss(brief) {
				lossy[id] = brief
			}
		}

		if !maps.Equal(maps.Collect(m.got.All), m.want) || !maps.Equal(maps.Collect(m.got.Kinds), counts) || !maps.Equal(maps.Collect(m.got.Where(hasLoss)), lossy) {
			t.Fatalf("got %v in kinds %v, want %v", maps.Collect(m.got.All), maps.Collect(m.got.Kinds), m.want)
		}
	}
}
