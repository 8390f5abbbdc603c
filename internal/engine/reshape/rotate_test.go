package reshape_test

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
)

func rotation(t *testing.T, reencrypt bool) archive.RotateOptions {
	return archive.RotateOptions{NewKeyFile: filepath.Join(t.TempDir(), "key"), Reencrypt: reencrypt}
}

// recoverWith returns an open follower.
func recoverWith(h *rig.Home, o archive.RecoverOptions) (*rig.Home, error) {
	other := h.Beside()
	o.URLs, o.ReadOnly = h.URLs, true

	_, err := archive.Recover(h.Ctx, other.Dir, o)
	if err == nil {
		other.Open()
	}
	return other, err
}

func TestTheFormerKeyOpensAndSignsNothing(t *testing.T) {
	h, files := filled(t, 4, archive.InitOptions{Passphrase: "the one that leaked"})
	thief, credential := h.Clone(), filepath.Join(t.TempDir(), "credential")
	rig.Must(t, h.ExportAudit(h.Ctx, credential))

	// The thief goes on in copies of the servers.
	restores := []func(){h.BackUp(1), h.BackUp(2), h.BackUp(3), h.BackUp(4)}
	thief.RecoverHere()
	thief.Store("forged", 100)
	thief.Synced()
	thief.Stop()

	forged := t.TempDir()
	rig.Must(t, os.CopyFS(forged, os.DirFS(h.URLs[0])))
	for _, restore := range restores {
		restore()
	}

	id, old := h.State().ID, h.Objects(1, "data/*/*")
	files["pending"] = h.Store("pending", 100)
	rig.Must(t, rig.Err(h.RotateKey(h.Ctx, rotation(t, true))))
	h.Synced()

	if state := h.State(); state.ID != id || state.OldKeySegments != 0 || state.Level != "good" || slices.ContainsFunc(old, home.Present) {
		t.Fatalf("got %+v", state)
	}
	rig.WantError(t, rig.Err(recoverWith(h, archive.RecoverOptions{KeyFile: thief.Key()})), archive.ErrWrongKey, "replaced")
	rig.WantError(t, rig.Err(recoverWith(h, archive.RecoverOptions{Passphrase: "the one that leaked"})), archive.ErrWrongKey)
	rig.WantError(t, rig.Err(archive.Audit(h.Ctx, credential, archive.CheckOptions{})), nil, "new credential")

	for _, url := range h.URLs {
		for _, dir := range []string{"log", "epochs", "data"} {
			rig.Must(t, exec.Command("cp", "-r", filepath.Join(forged, dir), url).Run())
		}
	}

	files["later"] = h.Store("later", 100)
	h.Synced()
	h.Follower().Holds(files)

	rig.Must(t, errors.Join(h.ExportAudit(h.Ctx, credential), h.SetPassphrase(h.Ctx, "a new one")))
	rig.Must(t, rig.Err(archive.Audit(h.Ctx, credential, archive.CheckOptions{Full: true})))
	rig.Must(t, rig.Err(recoverWith(h, archive.RecoverOptions{Passphrase: "a new one"})))
}

func TestOneOfTheKeysOpensTheArchiveWhereverARotationStops(t *testing.T) {
	for writes, finished := int64(0), false; !finished; writes += 3 {
		h := rig.New(t)
		files := rig.Files{"f": h.Store("f", 1000)}
		h.Synced()

		former, o := h.Clone().Key(), rotation(t, true)
		var made atomic.Int64
		h.Trouble(func(_ context.Context, op faults.Op, _ string) error {
			if (op == faults.Put || op == faults.Delete) && made.Add(1) > writes {
				return faults.ErrInjected
			}
			return nil
		}, 1, 2, 3, 4)

		finished = rig.Err(h.RotateKey(h.Ctx, o)) == nil && made.Load() <= writes
		h.Stop()
		h.Back()

		withNew, newErr := recoverWith(h, archive.RecoverOptions{KeyFile: o.NewKeyFile})
		withFormer, formerErr := recoverWith(h, archive.RecoverOptions{KeyFile: former})
		switch {
		case newErr == nil && errors.Is(formerErr, archive.ErrWrongKey):
			withNew.Holds(files)
		case formerErr == nil && errors.Is(newErr, archive.ErrWrongKey):
			withFormer.Holds(files)
		default:
			t.Fatalf("after %d writes the new key gives %v, and the former %v", writes, newErr, formerErr)
		}

		if h.Open(); !finished {
			rig.Must(t, rig.Err(h.RotateKey(h.Ctx, o)))
		}
		if h.Synced(); h.State().KeyRotations != 1 || h.State().OldKeySegments != 0 {
			t.Fatalf("after %d writes: %+v", writes, h.State())
		}
		h.Follower().Holds(files)
	}
}

func TestAFormerHomeKeepsItsPendingFilesWithTheNewKey(t *testing.T) {
	h, files := filled(t, 4, archive.InitOptions{})
	h.Away(1, 2, 3, 4)
	files["pending"] = h.Store("pending", 1000)
	former := h.Clone()
	h.Remove("pending")
	h.Back()

	first, second := rotation(t, false), rotation(t, false)
	rig.Must(t, errors.Join(rig.Err(h.RotateKey(h.Ctx, first)), rig.Err(h.RotateKey(h.Ctx, second))))
	rig.WantError(t, rig.Err(h.RotateKey(h.Ctx, first)), nil, "never overwritten")

	former.Open()
	rig.WantError(t, former.TrySync(), nil, "key has been replaced")
	former.Stop()

	rig.Must(t, rig.Err(archive.Recover(h.Ctx, former.Dir, archive.RecoverOptions{KeyFile: second.NewKeyFile})))
	former.Open()
	former.Synced()
	former.Follower().Holds(files)
}

func TestServersRestoredFromBeforeARotationLeaveTheArchiveOpen(t *testing.T) {
	h, files := filled(t, 4, archive.InitOptions{})
	restores, o := []func(){h.BackUp(1), h.BackUp(2)}, rotation(t, false)
	rig.Must(t, rig.Err(h.RotateKey(h.Ctx, o)))

	for _, restore := range restores {
		restore()
	}

	other, err := recoverWith(h, archive.RecoverOptions{KeyFile: o.NewKeyFile})
	rig.Must(t, err)
	other.Holds(files)

	h.Open()
	rig.Must(t, h.Rebuild(1, 2))
	h.Synced()
	h.Away(3, 4)
	h.Recovered(archive.RecoverOptions{URLs: h.URLs[:2], ReadOnly: true}).Holds(files)
}

func TestAFollowerWithTheFormerKeySaysThatItIsOutOfDate(t *testing.T) {
	h, _ := filled(t, 4, archive.InitOptions{})
	follower := h.Follower()
	rig.Must(t, rig.Err(h.RotateKey(h.Ctx, rotation(t, false))))

	rig.WantError(t, follower.TrySync(), nil, "key has been replaced")
	if state := follower.State(); state.Level != "danger" {
		t.Errorf("got %+v", state)
	}
}

func TestAHomeThatTakesOverFromAnUnfinishedRotationCanCollectAndRotate(t *testing.T) {
	h, files := filled(t, 4, archive.InitOptions{})
	rig.Must(t, rig.Err(h.Reshape(h.Ctx, archive.ReshapeOptions{Code: "rs"})))
	former := h.Clone()

	h.Trouble(faults.Only(faults.Put, "log/", faults.Fail(faults.ErrInjected)), 1, 2, 3, 4)
	rig.WantError(t, rig.Err(h.RotateKey(h.Ctx, rotation(t, false))), nil, "keep both keys")
	h.Stop()
	h.Back()

	former.RecoverHere()
	former.Synced()
	rig.Must(t, errors.Join(rig.Err(former.GC(h.Ctx, archive.GCOptions{})), rig.Err(former.RotateKey(h.Ctx, rotation(t, true)))))
	former.Follower().Holds(files)
}
