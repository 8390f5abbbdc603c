package evidence_test

import (
	"testing"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
)

func TestAServerFromABackupIsNeverVouchedFor(t *testing.T) {
	for name, between := range map[string]func(*rig.Home){
		"at once": func(*rig.Home) {},
		"after a write": func(h *rig.Home) {
			h.Store("later", 100)
		},
		"after a gc": func(h *rig.Home) {
			_, _ = h.GC(h.Ctx, archive.GCOptions{}) // whether it runs or refuses
		},
		"after an outage": func(h *rig.Home) {
			h.Away(2)
			h.Store("later", 100)
			rig.WantError(t, h.TrySync(), archive.ErrDegraded)
			h.Back()
		},
		"in a new home": (*rig.Home).RecoverHere,
	} {
		t.Run(name, func(t *testing.T) {
			h := rig.New(t)
			restore := h.BackUp(2)
			h.Store("f", 100)
			h.Synced()

			restore()
			between(h)
			rig.WantError(t, h.TrySync(), archive.ErrDegraded, "`fmsrfs repair --server 2`")
			if status := h.State(); status.CanLose != 1 {
				t.Errorf("can lose %d", status.CanLose)
			}

			rig.Must(t, h.Rebuild(2))
			h.Synced()
		})
	}
}

func TestShardsThatComeBackEndTheLoss(t *testing.T) {
	h := rig.New(t)
	h.Store("f", 100)
	h.Synced()

	restores := []func(){h.BackUp(1), h.BackUp(2), h.BackUp(3)}
	h.Erase("data", 1, 2, 3)
	rig.WantError(t, h.TrySync(), archive.ErrLost, `"f"`)

	for _, restore := range restores {
		restore()
	}
	h.Synced()
}

func TestAWrappedKeyThatIsGoneEverywhereIsReported(t *testing.T) {
	h := rig.NewWith(t, 4, archive.InitOptions{Passphrase: "one"})
	h.Erase("keys/*", 1, 2, 3, 4)

	rig.WantError(t, rig.Err(h.Check(h.Ctx, archive.CheckOptions{})), archive.ErrDegraded, "`fmsrfs key passwd`")
	rig.Must(t, h.SetPassphrase(h.Ctx, "two"))
	h.Synced()
}
