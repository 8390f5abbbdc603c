package rescue_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
)

// copies are two homes that had one open batch, with the file "before". Only the original has added "after".
type copies struct {
	homes [2]*rig.Home
	files rig.Files
}

var sides = [2][]int{{1, 2, 3}, {4, 5, 6}}

func copiedWhileWriting(t *testing.T) copies {
	original := rig.NewWith(t, 6, archive.InitOptions{Need: 2})
	c := copies{files: rig.Files{"before": original.Store("before", 100)}}

	c.homes = [2]*rig.Home{original, original.CloneRunning()}
	c.files["after"] = original.Store("after", 100)
	return c
}

// fork has each home commit to its own side. The loser's segment then seems the better one.
func (c copies) fork(t *testing.T, winner int) {
	for i, h := range c.homes {
		h.Back()
		if h.Away(sides[1-i]...); i > 0 {
			h.Open()
		}
		commit(t, h)

		if i == winner {
			h.Erase("data/*/*", sides[i][0])
		}
		// The longer line wins.
		for n := 0; i == winner && n < 3; n++ {
			c.files["more"] = append(c.files["more"], h.Store("more", 100)...)
			commit(t, h)
		}
		h.Stop()
	}
	c.homes[0].Back()
}

func (c copies) join(t *testing.T, winner int, byRecover bool) {
	c.fork(t, winner)

	h := c.homes[winner]
	if byRecover {
		h = c.homes[1-winner]
		h.RecoverHere()
	} else {
		h.Open()
	}

	_ = h.TrySync() // it merges, whatever is left to repair
	h.Follower().Holds(c.files)
}

func TestCopiesOfAHomeWithAnOpenBatchLoseNothing(t *testing.T) {
	for winner, name := range []string{"the original wins", "the copy wins"} {
		t.Run(name+" and merges", func(t *testing.T) { copiedWhileWriting(t).join(t, winner, false) })
		t.Run(name+" and the other recovers", func(t *testing.T) { copiedWhileWriting(t).join(t, winner, true) })
	}
}

func TestACloneWithMemoryNeverReplacesTheArchivesSegment(t *testing.T) {
	for name, byRecover := range map[string]bool{"merge": false, "recover": true} {
		t.Run(name, func(t *testing.T) {
			c := copiedWhileWriting(t)

			// The clone's process closes the batch itself, and so keeps the segment's ID.
			const endRecord = "\x00\x00\x00\x01\x95\xe7\xc4\x4e\x04"
			journals, err := filepath.Glob(filepath.Join(c.homes[1].Dir, "spool", "*.journal"))
			if err != nil || len(journals) != 1 {
				t.Fatalf("got %v, %v", journals, err)
			}
			journal, err := os.ReadFile(journals[0])
			rig.Must(t, err)
			rig.Must(t, os.WriteFile(journals[0], append(journal, endRecord...), 0o600))

			c.join(t, 0, byRecover)
		})
	}
}

func TestTheLosersRecoverKeepsTheWinnersRepairs(t *testing.T) {
	winner, loser, files := forked(t)
	files["theirs"] = loser.Store("theirs", 100)
	commit(t, loser)
	loser.Stop()

	winner.Back()
	winner.Open()
	winner.Synced()

	winner.Erase("data/*/*", 4, 5)
	rig.Must(t, winner.Rebuild(4, 5))
	winner.Stop()

	loser.RecoverHere()
	loser.Synced()
	loser.Stop()

	loser.Away(1, 2, 3, 6)
	loser.Open()
	loser.Holds(files)
}
