package rescue_test

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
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
	original.Away(3, 4, 5, 6) // so that the batch stays
	c := copies{files: rig.Files{"before": original.Store("before", 100)}}

	c.homes = [2]*rig.Home{original, original.CloneRunning()}
	c.files["after"] = original.Store("after", 100)
	return c
}

// upload leaves the verdict open: a copy may lack some of its content.
func upload(t *testing.T, h *rig.Home) {
	t.Helper()
	if err := h.TrySync(); h.State().PendingBytes != 0 {
		t.Fatalf("the spool has not drained: %v", err)
	}
}

// fork has each home commit to its own side. The loser's segment then seems the better one.
func (c copies) fork(t *testing.T, winner int) {
	for i, h := range c.homes {
		h.Back()
		if h.Away(sides[1-i]...); i > 0 {
			h.Open()
		}
		upload(t, h)

		if i == winner {
			h.Erase("data/*/*", sides[i][0])
		}
		// The longer line wins.
		for n := 0; i == winner && n < 3; n++ {
			c.files["more"] = append(c.files["more"], h.Store("more", 100)...)
			upload(t, h)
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

// copyJournals gives the copy journals that were closed before any process opened that home.
func (c copies) copyJournals(t *testing.T, from *rig.Home) {
	const endRecord = "\x00\x00\x00\x01\x95\xe7\xc4\x4e\x04"

	files, err := filepath.Glob(filepath.Join(from.Dir, "spool", "*.journal"))
	if len(files) == 0 {
		t.Fatalf("there is no journal: %v", err)
	}
	for _, file := range files {
		journal, err := os.ReadFile(file)
		rig.Must(t, err)
		rig.Must(t, os.WriteFile(filepath.Join(c.homes[1].Dir, "spool", filepath.Base(file)), append(journal, endRecord...), 0o600))
	}
}

func TestCopiesOfAHomeWithAnOpenBatchLoseNothing(t *testing.T) {
	for how, finish := range map[string]func(*testing.T, copies){
		"at once":         func(*testing.T, copies) {},
		"with its memory": func(t *testing.T, c copies) { c.copyJournals(t, c.homes[1]) },
		"the journal later": func(t *testing.T, c copies) {
			rig.Must(t, c.homes[0].Tree.Sync())
			c.copyJournals(t, c.homes[0])
		},
	} {
		for winner, name := range []string{"the original wins", "the copy wins"} {
			for join, byRecover := range map[string]bool{"merge": false, "recover": true} {
				t.Run(how+"/"+name+"/"+join, func(t *testing.T) {
					c := copiedWhileWriting(t)
					finish(t, c)
					c.join(t, winner, byRecover)
				})
			}
		}
	}
}

func TestAMergeKeepsTheForksCopyOfWhatTheArchiveCannotRead(t *testing.T) {
	for name, harm := range map[string]func(*rig.Home){
		"servers are down": func(h *rig.Home) { h.Away(2, 3) },
		"unnoticed rot":    func(h *rig.Home) { rot(t, h.Objects(2, "data/*/*")) },
	} {
		t.Run(name, func(t *testing.T) {
			c := copiedWhileWriting(t)
			c.fork(t, 0)

			h := c.homes[0]
			h.Away(sides[1]...)
			h.Open()
			harm(h)
			h.Trouble(nil, sides[1]...)
			_ = h.TrySync() // it merges, whatever is left to repair

			follower := h.Follower()
			if got, err := follower.Read("before"); !bytes.Equal(got, c.files["before"]) {
				t.Errorf("the fork's copy is not used: %v", err)
			}
		})
	}
}

func rot(t *testing.T, shards []string) {
	for _, shard := range shards {
		info, err := os.Stat(shard)
		rig.Must(t, err)
		rig.Must(t, os.WriteFile(shard, rig.Random(int(info.Size())), 0o600))
	}
}

// storeRottenCopy commits a content on the loser's side, where too little of it is then left to read.
func storeRottenCopy(t *testing.T, loser *rig.Home, content []byte) {
	before := [][]string{loser.Objects(4, "data/*/*"), loser.Objects(5, "data/*/*")}

	loser.Append("theirs", content)
	commit(t, loser)
	loser.Stop()

	for i, old := range before {
		rot(t, slices.DeleteFunc(loser.Objects(4+i, "data/*/*"), func(shard string) bool { return slices.Contains(old, shard) }))
	}
	loser.Back()
}

// unplug makes servers look like disks that are not mounted.
func unplug(t *testing.T, h *rig.Home, numbers ...int) (back func()) {
	rename := func(from, to string) {
		for _, number := range numbers {
			rig.Must(t, os.Rename(h.URLs[number-1]+from, h.URLs[number-1]+to))
		}
	}

	rename("", ".away")
	return func() { rename(".away", "") }
}

func TestAMergeNeverTurnsToAForksCopyThatCannotBeRead(t *testing.T) {
	winner, loser, files := forked(t)
	storeRottenCopy(t, loser, files["taxes/0"])

	back := unplug(t, winner, 2, 3)
	winner.Open()
	_ = winner.TrySync() // it merges, whatever is left to repair
	winner.Stop()

	back()
	winner.Open()
	_ = winner.TrySync()

	if got, err := winner.Follower().Read("taxes/0"); !bytes.Equal(got, files["taxes/0"]) {
		t.Errorf("the archive's own copy was given up: %v", err)
	}
}

func largest(t *testing.T, files []string) (name string, content []byte) {
	for _, file := range files {
		data, err := os.ReadFile(file)
		if rig.Must(t, err); len(data) > len(content) {
			name, content = file, data
		}
	}
	return name, content
}

func TestTheLosersRecoverNeverTurnsToItsOwnCopyThatCannotBeRead(t *testing.T) {
	winner, loser, _ := forked(t)
	winner.Back()
	winner.Away(4, 5, 6)
	winner.Open()

	shared := winner.Store("shared too", 100)
	winner.Store("its neighbour", 1<<20)
	commit(t, winner)

	// A part of the winner's segment is known to be lost, which the shared file is not in.
	shard, data := largest(t, winner.Objects(2, "data/*/*"))
	clear(data[len(data)/12 : len(data)/6])
	rig.Must(t, os.WriteFile(shard, data, 0o600))

	winner.Erase("data/*/"+filepath.Base(shard)[:32]+"*", 1)
	rig.WantError(t, rig.Err(winner.Check(winner.Ctx, archive.CheckOptions{Full: true})), archive.ErrLost)
	rig.WantError(t, winner.TrySync(), archive.ErrLost)
	winner.Stop()

	winner.Back()
	winner.Away(1, 2, 3)
	storeRottenCopy(t, loser, shared)
	loser.RecoverHere()
	_ = loser.TrySync() // it merges, whatever is left to repair

	if got, err := loser.Follower().Read("shared too"); !bytes.Equal(got, shared) {
		t.Errorf("the archive's own copy was given up: %v", err)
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
