package check_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
)

func plant(t *testing.T, places []string, name string, data []byte) {
	for _, place := range places {
		rig.Must(t, os.MkdirAll(filepath.Dir(filepath.Join(place, name)), 0o700))
		rig.Must(t, os.WriteFile(filepath.Join(place, name), data, 0o600))
	}
}

func TestJunkAmongTheClaimsStopsNoTakeover(t *testing.T) {
	for _, junkServers := range []int{3, 4} {
		h := rig.New(t)
		want := rig.Files{"f": h.Store("f", 1000)}
		h.Synced()
		for epoch := range uint64(200) {
			plant(t, h.URLs[:junkServers], catalog.ClaimName(epoch+2), rig.Random(150))
		}

		next := h.Recovered(archive.RecoverOptions{})
		want["g"] = next.Store("g", 1000)
		next.Synced()
		next.Follower().Holds(want)
		rig.WantError(t, h.TrySync(), archive.ErrReadOnly)
	}
}

func TestJunkThatCannotBeReplacedStopsNoTakeover(t *testing.T) {
	for epochs, servers := range map[uint64][]int{70: {1, 2, 3}, 3: {1, 2, 3, 4}} {
		h := rig.New(t)
		want := rig.Files{"f": h.Store("f", 1000)}
		h.Synced()

		var junk []string
		for epoch := range epochs {
			junk = append(junk, catalog.ClaimName(epoch+2))
			plant(t, h.URLs[:len(servers)], junk[epoch], rig.Random(150))
		}
		h.Trouble(faults.Only(faults.Put, catalog.ClaimDir, func(_ context.Context, _ faults.Op, name string) error {
			if slices.Contains(junk, name) {
				return cloudio.ErrDenied
			}
			return nil
		}), servers...)

		next := h.Recovered(archive.RecoverOptions{})
		next.Holds(want)
		rig.WantError(t, h.TrySync(), archive.ErrReadOnly)
		rig.Must(t, rig.Err(next.Check(h.Ctx, archive.CheckOptions{})))
	}
}

func TestJunkAmongTheKeysHidesNoPassphrase(t *testing.T) {
	catalog.CheapenPassphrases()
	forged := func(serial uint64) catalog.Object {
		return catalog.WrapKey(integrity.NewMasterKey(), "another", serial)
	}
	random := func(serial uint64) catalog.Object {
		return catalog.Object{Name: fmt.Sprintf("keys/%08x-%016x", serial, serial), Data: rig.Random(128)}
	}

	for name, c := range map[string]struct {
		junk           func(uint64) catalog.Object
		count, servers int
	}{"random, everywhere": {random, 200, 4}, "forged, everywhere": {forged, 50, 4}, "a flood on three": {forged, 300, 3}} {
		t.Run(name, func(t *testing.T) {
			h := rig.NewWith(t, 4, archive.InitOptions{Passphrase: "a long and right one"})
			for serial := range uint64(c.count) {
				junk := c.junk(serial + 100)
				plant(t, h.URLs[:c.servers], junk.Name, junk.Data)
			}

			rig.Must(t, rig.Err(h.Check(h.Ctx, archive.CheckOptions{})))
			rig.Must(t, rig.Err(archive.Recover(h.Ctx, h.Beside().Dir, archive.RecoverOptions{URLs: h.URLs, Passphrase: "a long and right one"})))
		})
	}
}

func TestACheckListsWhatDoesNotBelong(t *testing.T) {
	h := stored(t)
	rig.Must(t, rig.Err(h.GC(h.Ctx, archive.GCOptions{})))
	h = h.Recovered(archive.RecoverOptions{})

	junk := []string{"data/00/photo.jpg", "epochs/00000009", "keys/00000007-0000000000000007", "log/00000009-0000000000000001-000000000099", "notes.txt"}
	for _, name := range junk {
		plant(t, h.URLs[1:2], name, rig.Random(128))
	}
	plant(t, h.URLs[2:3], junk[2], rig.Random(128))

	result, err := h.Check(h.Ctx, archive.CheckOptions{})
	var want []archive.Stray
	for _, name := range junk {
		want = append(want, archive.Stray{Server: 2, Name: name, Size: 128})
	}
	want = append(want, archive.Stray{Server: 3, Name: junk[2], Size: 128})
	if !slices.Equal(result.Strays, want) || result.Servers[1].StrayObjects != 5 || err != nil {
		t.Errorf("got %+v, and %v", result.Strays, err)
	}
}
