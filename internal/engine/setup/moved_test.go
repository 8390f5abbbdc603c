package setup_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
)

func TestAStaleHomeFollowsAnOldMoveWhileTheNewPlaceIsDown(t *testing.T) {
	for name, harm := range map[string]func(old, home string) error{
		"the old place is gone":   func(old, _ string) error { return os.RemoveAll(old) },
		"it has lost its commits": func(old, _ string) error { return os.RemoveAll(filepath.Join(old, "log")) },
		"so has the home": func(old, home string) error {
			return errors.Join(os.RemoveAll(old), os.Remove(filepath.Join(home, "spool", "commit")))
		},
	} {
		t.Run(name, func(t *testing.T) { followsAnOldMove(t, harm) })
	}
}

func followsAnOldMove(t *testing.T, harm func(old, home string) error) {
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
	rig.Must(t, harm(old, stale.Dir))
	rig.Must(t, os.Rename(moved, moved+".unplugged"))

	rig.Must(t, rig.Err(archive.Recover(stale.Ctx, stale.Dir, archive.RecoverOptions{})))

	settings, err := os.ReadFile(filepath.Join(stale.Dir, "config.toml"))
	if err != nil || !strings.Contains(string(settings), moved) {
		t.Errorf("%s is not among the settings: %v\n%s", moved, err, settings)
	}
}
