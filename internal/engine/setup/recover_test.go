package setup_test

import (
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
)

func TestATakeoverAsksFirst(t *testing.T) {
	h, asked := rig.New(t), 0
	o := archive.RecoverOptions{URLs: h.URLs, KeyFile: h.Key(), Confirm: func(time.Time) bool { asked++; return false }}

	other := h.Beside()
	rig.WantError(t, rig.Err(archive.Recover(h.Ctx, other.Dir, o)), nil, "--read-only")
	h.Store("f", 100)
	h.Synced()

	o.ReadOnly = true
	if rig.Must(t, rig.Err(archive.Recover(h.Ctx, other.Dir, o))); asked != 1 {
		t.Errorf("it asked %d times", asked)
	}
}

func TestOnlyAnUntouchedTrialGivesWay(t *testing.T) {
	h := rig.New(t)
	want := rig.Files{"f": h.Store("f", 100)}
	h.Synced()
	key, err := os.ReadFile(h.Key())
	rig.Must(t, err)

	for _, how := range []string{"untouched", "with the real key", "used"} {
		trial, o := h.Beside(), archive.RecoverOptions{URLs: h.URLs[:2], KeyFile: h.Key(), ReadOnly: true}
		rig.Must(t, rig.Err(archive.Init(h.Ctx, trial.Dir, archive.InitOptions{})))

		switch how {
		case "with the real key":
			rig.Must(t, os.WriteFile(trial.Key(), key, 0o600))
			o.KeyFile = ""
		case "used":
			trial.Open()
			own := rig.Files{"own": trial.Store("own", 100)}
			trial.Stop()

			rig.WantError(t, rig.Err(archive.Recover(h.Ctx, trial.Dir, o)), nil, "--home")
			trial.Open()
			trial.Holds(own)
			continue
		}

		rig.Must(t, rig.Err(archive.Recover(h.Ctx, trial.Dir, o)))
		trial.Open()
		if trial.Holds(want); trial.State().Servers[3].URL != h.URLs[3] {
			t.Errorf("%s: the servers are %+v", how, trial.State().Servers)
		}
	}
}

func TestRecoverLeavesAnotherArchivesHomeAloneEvenWithoutItsKey(t *testing.T) {
	h, other := rig.New(t), rig.New(t)
	want := rig.Files{"f": other.Store("f", 100)}
	other.Stop()

	rig.Must(t, os.Rename(other.Key(), other.Dir+"/moved"))
	rig.WantError(t, rig.Err(archive.Recover(h.Ctx, other.Dir, archive.RecoverOptions{URLs: h.URLs, KeyFile: h.Key()})), nil, "another archive")
	rig.Must(t, os.Rename(other.Dir+"/moved", other.Key()))

	other.Open()
	other.Holds(want)
}

func TestRecoverFindsTheNewPlacesFromTheRetiredOnes(t *testing.T) {
	h := rig.New(t)
	noted := h.URLs[:2]
	for number := range h.URLs {
		rig.Must(t, h.Move(false, number+1))
	}

	want := rig.Files{"f": h.Store("f", 100)}
	h.Synced()
	h.Recovered(archive.RecoverOptions{URLs: noted}).Holds(want)
}

func TestInitWarnsOfOneDiskAndOfTheUsersFiles(t *testing.T) {
	root := t.TempDir()
	rig.Must(t, errors.Join(os.Mkdir(root+"/photos", 0o700), os.WriteFile(root+"/photos/Me.jpg", nil, 0o600)))

	result, err := archive.Init(t.Context(), root+"/home", archive.InitOptions{URLs: []string{root + "/photos", root + "/empty"}})
	if all := strings.Join(result.Warnings, "\n"); err != nil || len(result.Warnings) != 2 || !strings.Contains(all, "photos") || !strings.Contains(all, "disk") {
		t.Errorf("got %q, %v", result.Warnings, err)
	}
}
