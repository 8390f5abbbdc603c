package rescue_test

import (
	"path/filepath"
	"testing"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
)

func TestCopiesOfAHomeWithAnOpenBatchLoseNothing(t *testing.T) {
	for winner, name := range []string{"the original wins", "the copy wins"} {
		t.Run(name+" and merges", func(t *testing.T) { mergeTwins(t, winner, false) })
		t.Run(name+" and the other recovers", func(t *testing.T) { mergeTwins(t, winner, true) })
	}
}

func mergeTwins(t *testing.T, winner int, byRecover bool) {
	original := rig.NewWith(t, 6, archive.InitOptions{Need: 2})
	files := rig.Files{"before": original.Store("before", 100)}

	homes, sides := []*rig.Home{original, original.CloneRunning()}, [][]int{{1, 2, 3}, {4, 5, 6}}
	files["after"] = original.Store("after", 100)

	for i, h := range homes {
		h.Back()
		if h.Away(sides[1-i]...); i > 0 {
			h.Open()
		}
		commit(t, h)

		// The longer line wins.
		for n := 0; i == winner && n < 3; n++ {
			files["more"] = append(files["more"], h.Store("more", 100)...)
			commit(t, h)
		}
		h.Stop()
	}
	original.Back()

	// The loser's segment then seems the better one.
	loser := homes[1-winner]
	shards := original.Objects(sides[1-winner][0], "data/*/*")
	if len(shards) != 1 {
		t.Fatalf("the loser has uploaded %v", shards)
	}
	id := filepath.Base(shards[0])[:32]
	original.Erase("data/*/"+id+"*", sides[winner][0])

	h := homes[winner]
	if byRecover {
		h = loser
		h.RecoverHere()
	} else {
		h.Open()
	}

	_ = h.TrySync() // it merges, whatever is left to repair
	h.Follower().Holds(files)
}
