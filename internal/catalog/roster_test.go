package catalog

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

func TestNumbersAreNeverUsedTwiceAndIndexesAre(t *testing.T) {
	roster := NewRoster(segment.MaxServers, Shape{Code: coding.FMSR, Servers: 4, Need: 2})
	if _, _, ok := roster.WithNewcomer(); ok {
		t.Fatal("a 65th server was let in")
	}

	roster, server, ok := roster.Without(1 << 4).WithNewcomer()
	if _, found := roster.Find(5); !ok || found || server != 4 || roster.Number(4) != 65 {
		t.Fatalf("got %+v", roster)
	}
}

func FuzzRoster(f *testing.F) {
	roster, _, _ := NewRoster(5, Shape{Code: coding.FMSR, Servers: 4, Need: 2}).Without(0b10).WithNewcomer()
	roster.Leaving, roster.FormerKeys, roster.LeastKey = 0b100, []byte("sealed"), 1
	f.Add(roster.encode([]string{"/a", "", "/c", "/d", "/e", "/f"}))

	f.Fuzz(func(t *testing.T, data []byte) {
		roster, urls, ok := decodeRoster(data)
		if !ok {
			return
		}

		again, sameURLs, ok := decodeRoster(roster.encode(urls))
		if !ok || !again.Equal(roster) || !slices.Equal(urls, sameURLs) || len(roster.ByNumber(urls)) != roster.Last {
			t.Fatalf("%+v came back as %+v", roster, again)
		}
	})
}

func TestEachKeyTellsTheOthersDescriptors(t *testing.T) {
	keys := []Keys{NewKeys(integrity.NewMasterKey())}
	for range 2 {
		next, former, err := keys[len(keys)-1].Rotated(integrity.NewMasterKey())
		if err != nil {
			t.Fatal(err)
		}

		// As a new home gets them.
		reopened, ok := NewKeys(*next.master).With(Roster{FormerKeys: former})
		if _, fits := keys[0].With(Roster{FormerKeys: former}); !ok || fits || reopened.ArchiveID() != keys[0].ArchiveID() {
			t.Fatal("only the newest key opens the former ones, and the id stays")
		}
		keys = append(keys, reopened)
	}

	wanted := Descriptor{Shape: Shape{Code: coding.FMSR, Servers: 4, Need: 2}, Server: 70, Edition: Edition{Upgraded: true, Rostered: true}}
	for signer, signing := range keys {
		o, _ := signing.SealDescriptor(wanted)
		for reader, reading := range keys {
			if d, err := reading.OpenDescriptor(o); errors.Is(err, ErrKeyReplaced) != (signer > reader) || d.Server != 70 || (signer <= reader && err != nil) {
				t.Errorf("key %d reads that of key %d as %+v, %v", reader, signer, d, err)
			}
		}
	}

	// A thief with the first key can make neither the present edition, nor one that asks for an upgrade.
	thief, _, _ := keys[1].Rotated(integrity.NewMasterKey())
	forged, _ := thief.SealDescriptor(wanted)
	future := []byte("fmsrfs format 2\nfeatures none\n")

	for _, data := range [][]byte{forged.Data, fmt.Appendf(future, "signature %x\n", keys[0].sign(DescriptorName, future))} {
		if _, err := keys[2].OpenDescriptor(Object{Name: DescriptorName, Data: data}); !errors.Is(err, cloudio.ErrCorrupt) {
			t.Errorf("%q: %v", data, err)
		}
	}
}
