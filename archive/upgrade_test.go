package archive

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/ed25519"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"lukechampine.com/blake3"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/local"
)

// These tests write what a later release might, by the rules of docs/format.md.

func wantUpgrade(t *testing.T, err error) {
	t.Helper()
	if err == nil || errors.Is(err, ErrLost) || errors.Is(err, ErrIndexDamaged) || !strings.Contains(err.Error(), "upgrade fmsrfs") {
		t.Fatalf("got error %v, want to be told to upgrade", err)
	}
}

func (r *rig) signature(name string, body []byte) []byte {
	seed, hash := r.remote.Keys().Masters()[0].Derive("catalog signature"), blake3.Sum256(body)
	return ed25519.Sign(ed25519.NewKeyFromSeed(seed[:]), append(hash[:], name...))
}

// foreignObject is signed, and has an envelope that this release cannot open.
func (r *rig) foreignObject(name string) catalog.Object {
	body := []byte("a later envelope")
	return catalog.Object{Name: name, Data: append(body, r.signature(name, body)...)}
}

func (r *rig) putEverywhere(o catalog.Object) {
	for _, url := range r.urls {
		must(r.t, os.WriteFile(filepath.Join(url, o.Name), o.Data, 0o600))
	}
}

func (r *rig) announceFeatures(numbers ...int) {
	for _, number := range numbers {
		path := filepath.Join(r.urls[number-1], catalog.DescriptorName)
		old, err := os.ReadFile(path)
		must(r.t, err)

		text, _, _ := bytes.Cut(bytes.Replace(old, []byte("none"), []byte("teleport,levitate"), 1), []byte("signature"))
		must(r.t, os.WriteFile(path, fmt.Appendf(text, "signature %x\n", r.signature(catalog.DescriptorName, text)), 0o600))
	}
}

func TestRecoverDoesNotTakeOverFromALaterRelease(t *testing.T) {
	for name, write := range map[string]func(r *rig, head catalog.Head){
		"envelope": func(r *rig, head catalog.Head) {
			r.putEverywhere(r.foreignObject(catalog.Position{Writer: r.state.Identity().Writer, Number: head.Number + 1}.Name()))
		},
		"commit": func(r *rig, head catalog.Head) {
			commit, err := r.remote.Keys().SealCommit(head, catalog.Draft{Writer: r.state.Identity().Writer, Servers: make([]string, catalog.MaxServers+1)})
			must(r.t, err)
			r.putEverywhere(commit.Object)
		},
		"checkpoint":     func(r *rig, head catalog.Head) { r.putEverywhere(r.foreignObject(head.Checkpoint.PartName(0))) },
		"claim":          func(r *rig, _ catalog.Head) { r.putEverywhere(r.foreignObject(catalog.ClaimName(2))) },
		"one descriptor": func(r *rig, _ catalog.Head) { r.announceFeatures(4) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.storeAll("f", 1, kib)
			must(t, r.committer.Checkpoint(r.ctx))
			write(r, r.state.Index.Head())
			before := r.allObjects("")

			_, err := Recover(r.ctx, filepath.Join(t.TempDir(), "home"), RecoverOptions{URLs: r.urls, KeyFile: r.home.Key()})
			if wantUpgrade(t, err); !slices.Equal(before, r.allObjects("")) {
				t.Error("recover wrote to the servers")
			}
		})
	}
}

func TestAHomeKeepsTheLastCommitOfALaterRelease(t *testing.T) {
	r := newRig(t)
	next := catalog.Position{Writer: r.state.Identity().Writer, Number: r.state.Index.Head().Number + 1}
	must(t, errors.Join(r.Close(), local.SaveCommit(r.state.Disk, local.Saved{Object: r.foreignObject(next.Name())})))

	wantUpgrade(t, r.tryOpen())
	_, err := Recover(r.ctx, r.dir, RecoverOptions{})
	wantUpgrade(t, err)
}

func TestOneDescriptorOfALaterReleaseEndsAllWriting(t *testing.T) {
	r := newRig(t)
	r.storeAll("f", 1, kib)
	r.announceFeatures(1)
	r.reopen()

	spare := directories(t, 1)[0]
	_, err := r.Repair(r.ctx, RepairOptions{Servers: []RepairTarget{{Server: 1, To: spare}}})
	if wantUpgrade(t, err); home.Present(filepath.Join(spare, catalog.DescriptorName)) {
		t.Error("repair wrote a descriptor without the features")
	}

	before := r.allObjects("")
	r.store("late", kib)
	_, err = r.Sync(r.ctx)
	if wantUpgrade(t, err); !slices.Equal(before, r.allObjects("")) {
		t.Error("sync wrote to the servers")
	}
}

func TestABlobInALaterEncodingIsNotLost(t *testing.T) {
	r := newRig(t)
	data := r.storeAll("f", 1, kib)["f0"]
	id, encoding := r.blobs.Sealer.Name(data), []byte{2}

	dataKey := r.remote.Keys().Masters()[0].Derive("blob data")
	hasher := blake3.New(32, dataKey[:])
	_, _ = hasher.Write(id[:])
	block, err := aes.NewCipher(hasher.Sum(nil))
	must(t, err)
	aead, err := cipher.NewGCMWithRandomNonce(block)
	must(t, err)

	must(t, r.state.Spool.Update(func(u *local.Update) error {
		u.AddBlob(id, slices.Concat(encoding, aead.Seal(nil, nil, data, encoding)))
		return nil
	}))
	_, err = r.read("f0")
	wantUpgrade(t, err)

	r.sync()
	_, err = r.read("f0")
	wantUpgrade(t, err)
	r.healthy()
}

func TestGCRefusesAKindOfRowThatItDoesNotKnow(t *testing.T) {
	r := newRig(t)
	r.storeAll("f", 1, kib)
	r.remove("f0")
	must(t, r.state.Spool.Update(func(u *local.Update) error {
		u.Set("z might name a blob", nil)
		return nil
	}))
	r.sync()
	before := r.allObjects("")

	_, err := r.GC(r.ctx, GCOptions{})
	if wantUpgrade(t, err); !slices.Equal(before, r.allObjects("")) {
		t.Error("gc changed the servers")
	}
}
