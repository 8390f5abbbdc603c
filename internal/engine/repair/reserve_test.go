package repair_test

import (
	"os"
	"testing"

	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
)

func TestANewOrWipedPlaceGetsItsReserve(t *testing.T) {
	h := rig.New(t)
	h.Store("f", 1000)
	h.Synced()

	rig.Must(t, h.Move(false, 1))
	rig.Must(t, os.RemoveAll(h.URLs[1]))
	rig.Must(t, h.Rebuild(2))

	if len(h.Objects(1, "reserve/0")) != 1 || len(h.Objects(2, "reserve/0")) != 1 {
		t.Error("a server has no reserve")
	}
}
