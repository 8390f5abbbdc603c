package placement

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

// best is the most segments that any placement stores: no server can have two shards of one.
func best(rooms []int64, width int) (segments int64) {
	fits := func(count int64) bool {
		var shards int64
		for _, room := range rooms {
			shards += min(room, count)
		}
		return shards >= count*int64(width)
	}

	for fits(segments + 1) {
		segments++
	}
	return segments
}

func TestUnequalServersFillAsFarAsAnyPlacementWould(t *testing.T) {
	random := rand.New(rand.NewPCG(testenv.Seed(t), 0))

	for range 200 {
		var (
			survey Survey
			rooms  []int64
			all    segment.ServerSet
		)
		for server := range 4 + random.IntN(12) {
			rooms, all = append(rooms, 1+random.Int64N(80)), all.With(server)
			survey.Servers[server].Room = rooms[server]
		}

		width, stored := 2+random.IntN(3), int64(0)
		for ; ; stored++ {
			holders := survey.Choose(all, width, 1).Indexes()
			if slices.ContainsFunc(holders, func(server int) bool { return !survey.Takes(server, 1) }) {
				break
			}
			for _, server := range holders {
				survey.Add(server, 1)
			}
		}

		if want := best(rooms, width); stored != want {
			t.Fatalf("%v at width %d took %d segments, not %d", rooms, width, stored, want)
		}
	}
}

func TestAChoiceGoesByFitnessThenGroupsThenRoom(t *testing.T) {
	survey := Survey{Groups: Groups{"a", "a", "a", "b", "b"}}
	for server, room := range []int64{90, 80, 70, 20, 10, Unknown} {
		survey.Servers[server] = Server{Room: room, Held: 100 - room%100}
	}

	if got := survey.Choose(0b111111, 4, 5); got != 0b101011 {
		t.Errorf("got %06b", got)
	}

	survey.Servers[3].Closed = true
	if got := survey.Choose(0b111111, 4, 15); got != 0b100111 {
		t.Errorf("with a group out of reach: got %06b", got)
	}
}

func TestSharesFollowSizesUpToOneShardOfEachSegment(t *testing.T) {
	var survey Survey
	for server, room := range []int64{1000, 100, 100, 200} {
		survey.Servers[server].Room = room
	}

	if got := survey.Shares(0b1111, 80, 40); !slices.Equal(got[:4], []int64{40, 10, 10, 20}) {
		t.Errorf("got %v", got[:4])
	}
}
