package setup_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
)

func TestAStaleHomeFollowsAnOldMoveWhileNeitherPlaceAnswers(t *testing.T) {
	h := rig.New(t)
	h.Store("file", 100)
	h.Synced()

	stale, old := h.Clone(), h.URLs[1]
	rig.Must(t, h.Move(false, 2))
	moved := h.State().Servers[1].URL

	// No recent commit names the old place then.
	for range 10 {
		h.Store("file", 100)
		h.Synced()
	}
	h.Stop()
	rig.Must(t, os.RemoveAll(old))
	rig.Must(t, os.Rename(moved, moved+".unplugged"))

	rig.Must(t, rig.Err(archive.Recover(stale.Ctx, stale.Dir, archive.RecoverOptions{})))

	settings, err := os.ReadFile(filepath.Join(stale.Dir, "config.toml"))
	if err != nil || !strings.Contains(string(settings), moved) {
		t.Errorf("%s is not among the settings: %v\n%s", moved, err, settings)
	}
}
