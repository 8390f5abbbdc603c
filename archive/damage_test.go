package archive

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/health"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

func (r *rig) wantBad(o CheckOptions, kind error, servers ...int) CheckResult {
	r.t.Helper()
	result, err := r.Check(r.ctx, o)
	wantError(r.t, err, kind)

	if result.Healthy || !slices.Equal(result.BadServers, servers) {
		r.t.Fatalf("the check named servers %v, want %v: %v", result.BadServers, servers, err)
	}
	return result
}

func TestCheckNamesTheServerAndRepairRebuildsIt(t *testing.T) {
	for name, c := range map[string]struct {
		harm func(r *rig)
		full bool
	}{
		"wiped":              {harm: func(r *rig) { r.wipe(2) }},
		"removed":            {harm: func(r *rig) { must(r.t, os.RemoveAll(r.urls[1])) }},
		"one shard gone":     {harm: func(r *rig) { must(r.t, os.Remove(r.objects(2, segment.Dir)[0])) }},
		"shard cut short":    {harm: func(r *rig) { must(r.t, os.Truncate(r.objects(2, segment.Dir)[0], 9000)) }},
		"shards overwritten": {harm: func(r *rig) { r.alter(r.objects(2, segment.Dir), invert) }},
		"one bit":            {harm: func(r *rig) { r.alter(r.objects(2, segment.Dir)[:1], flipMiddle) }, full: true},
		"commit gone":        {harm: func(r *rig) { must(r.t, os.Remove(r.objects(2, catalog.LogDir)[0])) }},
		"commit altered":     {harm: func(r *rig) { r.alter(r.objects(2, catalog.LogDir)[:1], flipMiddle) }},
		"claim altered":      {harm: func(r *rig) { r.alter(r.objects(2, "epochs/"), flipMiddle) }},
		"descriptor altered": {harm: func(r *rig) { r.alter(r.objects(2, catalog.DescriptorName), func(d []byte) { d[50] ^= 1 }) }},
		"shards swapped": {harm: func(r *rig) {
			other, err := os.ReadFile(r.objects(1, segment.Dir)[0])
			must(r.t, errors.Join(err, os.WriteFile(r.objects(2, segment.Dir)[0], other, 0o600)))
		}, full: true},
	} {
		t.Run(name, func(t *testing.T) {
			r := newSmallRig(t)
			want := r.storeAll("f", 3, 100*kib)
			c.harm(r)

			if usage := r.traffic(func() { r.wantBad(CheckOptions{Full: c.full}, ErrDegraded, 2) }); usage.BytesWritten != 0 {
				t.Error("the check wrote to the servers")
			}
			if state := r.status().Servers[1].State; state == "ok" {
				t.Error("the status does not show what the check found")
			}
			_, err := r.Sync(r.ctx)
			if !strings.HasPrefix(name, "c") { // sync repairs the catalog
				wantError(t, err, ErrDegraded)
			}

			r.repair(2)
			r.healthy()
			r.sync()
			if got, want := len(r.objects(2, "")), len(r.objects(1, "")); got != want {
				t.Errorf("the repaired server has %d objects, and another %d", got, want)
			}

			r.wipe(3, 4)
			r.recovered(RecoverOptions{URLs: r.urls[:2], ReadOnly: true}).verify(want)
		})
	}
}

func TestRepairFindsDamageThatNoCheckHasSeen(t *testing.T) {
	r := newSmallRig(t)
	r.storeAll("f", 3, 100*kib)
	r.alter(r.objects(3, segment.Dir)[:1], flipMiddle)

	if result := r.repair(3); result.Segments != 1 {
		t.Errorf("rebuilt %d segments, want the damaged one", result.Segments)
	}
	r.healthy()
}

func TestDamageOnAllServersIsReadThroughAndRepaired(t *testing.T) {
	for name, harm := range map[string]func(server int, shard []byte, random *rand.Rand){
		"the same 64 KiB": func(_ int, shard []byte, _ *rand.Rand) { invert(shard[300*kib:][:64*kib]) },
		"another sixth": func(server int, shard []byte, _ *rand.Rand) {
			invert(shard[server*len(shard)/6:][:len(shard)/6])
		},
		"bytes all over": func(_ int, shard []byte, random *rand.Rand) {
			for block := 0; block+4096 < len(shard); block += 4096 {
				if random.Float64() < 0.45 {
					shard[block+random.IntN(4096)] ^= byte(1 + random.IntN(255))
				}
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			want := r.storeAll("f", 1, 16*mib)

			random := rand.New(rand.NewPCG(r.seed, 0))
			for server := range 4 {
				r.alter(r.objects(server+1, segment.Dir), func(shard []byte) { harm(server, shard, random) })
			}
			r.reopen()
			r.verify(want)

			result, err := r.Check(r.ctx, CheckOptions{Full: true, Repair: true})
			if err != nil || result.Repaired == nil || result.Repaired.Segments != 1 {
				t.Fatalf("got %+v, %v", result, err)
			}
			r.healthy()
			r.wipe(1, 2)
			r.reopen()
			r.verify(want)
		})
	}
}

func TestLossStaysLocalAndCopyingInAgainEndsIt(t *testing.T) {
	r := newRig(t)
	want := files{"before": r.store("before", 600*kib), "hit": r.store("hit", 6*mib), "after": r.store("after", 600*kib)}
	must(t, r.tryWrite("twin", want["hit"]))
	r.sync()
	r.alter(r.allObjects(segment.Dir), func(shard []byte) {
		// The same quarter of both chunks is more than the parities can replace.
		chunk := len(shard) / 2
		invert(shard[chunk/4 : chunk/2])
		invert(shard[chunk+chunk/4 : chunk+chunk/2])
	})
	elsewhere := r.storeAll("elsewhere", 1, mib)
	r.reopen()

	failed := 0
	for offset := 0; offset < 6*mib; offset += 256 * kib {
		got, err := r.readRange("hit", Point{}, int64(offset), 4*kib)
		if errors.Is(err, ErrLost) {
			failed++
		} else if err != nil || !bytes.Equal(got, want["hit"][offset:][:4*kib]) {
			t.Fatalf("wrong bytes at %d, with error %v", offset, err)
		}
	}
	if failed == 0 || failed > 20 {
		t.Errorf("%d of 24 ranges failed, want only those around the damage", failed)
	}

	result := r.wantBad(CheckOptions{Full: true}, ErrLost, 1, 2, 3, 4)
	if !slices.Equal(result.LostFiles, []string{"hit", "twin"}) {
		t.Errorf("lost files: %v", result.LostFiles)
	}

	out := filepath.Join(t.TempDir(), "out")
	got, err := r.Get(r.ctx, "/", out, GetOptions{})
	wantError(t, err, ErrLost)
	if left, _ := os.ReadDir(out); len(got.Failed) != 2 || len(left) != 3 {
		t.Errorf("get failed on %v and left %v", got.Failed, left)
	}

	_, err = r.Check(r.ctx, CheckOptions{Full: true, Repair: true})
	wantError(t, err, ErrLost)

	must(t, r.tryWrite("hit", want["hit"]))
	r.sync()
	r.healthy()

	r.wipe(1, 2)
	r.reopen()
	r.verify(want)
	r.verify(elsewhere)
	r.verify(files{"twin": want["hit"]})
}

func TestTooManyWipedServersAreALossAndTooManyDownAreNot(t *testing.T) {
	r := newRig(t)
	want := r.storeAll("f", 2, 100*kib)
	r.reopen()

	r.takeDown(1, 2, 3)
	if _, err := r.read("f0"); err == nil || errors.Is(err, ErrLost) {
		t.Errorf("a read with three servers down gave %v", err)
	}
	if result := r.wantBad(CheckOptions{}, ErrDegraded, 1, 2, 3); len(result.LostFiles) > 0 {
		t.Errorf("lost files: %v", result.LostFiles)
	}
	r.bringBack()
	r.verify(want)

	for _, url := range r.urls[:3] {
		must(t, os.Rename(url, url+".unplugged"))
	}
	if result := r.wantBad(CheckOptions{}, ErrLost, 1, 2, 3); len(result.LostFiles) != 2 {
		t.Errorf("lost files: %v", result.LostFiles)
	}

	for _, url := range r.urls[:3] {
		must(t, os.Rename(url+".unplugged", url))
	}
	_, err := r.Check(r.ctx, CheckOptions{})
	must(t, err)
	r.sync()
}

func TestCheckScopes(t *testing.T) {
	r := newSmallRig(t)
	r.storeAll("old", 1, 100*kib)
	damaged := r.objects(1, segment.Dir)
	r.storeAll("f", 12, 100*kib)

	segments := int64(0)
	for part := 1; part <= 3; part++ {
		result, err := r.follower().Check(r.ctx, CheckOptions{Full: true, Part: part, Parts: 3})
		must(t, err)
		segments += result.Segments
	}
	if want := int64(len(r.objects(1, segment.Dir))); segments != want {
		t.Errorf("the parts cover %d segments of %d", segments, want)
	}

	r.alter(damaged, invert)
	_, err := r.Check(r.ctx, CheckOptions{Full: true, Paths: []string{"f3", "/f4"}})
	must(t, err)
	r.wantBad(CheckOptions{Paths: []string{"old0"}}, ErrDegraded, 1)
}

func TestACatalogDamagedEverywhereIsWrittenAnew(t *testing.T) {
	r := newSmallRig(t)
	want := r.storeAll("f", 3, 100*kib)
	r.alter(r.allObjects(catalog.LogDir), flipMiddle)

	r.wantBad(CheckOptions{}, ErrDegraded, 1, 2, 3, 4)
	_, err := r.Check(r.ctx, CheckOptions{Repair: true})
	must(t, err)
	r.healthy()
	r.follower().verify(want)
}

func TestSpoiltSpoolIsReportedAndHoldsNothingUp(t *testing.T) {
	for name, harm := range map[string]func(r *rig, path string){
		"a bit":   func(r *rig, path string) { r.alter([]string{path}, flipMiddle) },
		"deleted": func(r *rig, path string) { must(r.t, os.Remove(path)) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.takeDown(1, 2)
			bad := r.store("bad", 100*kib)
			_, err := r.state.Spool.Cut()
			good := r.store("good", 10*kib)
			must(t, errors.Join(err, r.Close()))

			spooled, err := filepath.Glob(filepath.Join(r.dir, "spool", "*.segment"))
			must(t, err)
			harm(r, spooled[0])
			r.open()
			_, err = r.Sync(r.ctx)
			wantError(t, err, ErrLost)

			r = r.recovered(RecoverOptions{})
			result, err := r.Check(r.ctx, CheckOptions{Full: true})
			if !errors.Is(err, ErrLost) || !slices.Equal(result.LostFiles, []string{"bad"}) {
				t.Errorf("got %v, %v", result.LostFiles, err)
			}
			_, err = r.read("bad")
			wantError(t, err, ErrLost)

			must(t, r.tryWrite("bad", bad))
			r.sync()
			r.follower().verify(files{"good": good, "bad": bad})
		})
	}
}

// uploadSpoilt writes a file that the local disk spoils before its upload.
func (r *rig) uploadSpoilt(name string) []byte {
	r.t.Helper()
	r.takeDown(1, 2)
	data := r.store(name, 100*kib)
	must(r.t, r.Close())

	spooled, err := filepath.Glob(filepath.Join(r.dir, "spool", "*.segment"))
	must(r.t, err)
	r.alter(spooled, flipMiddle)
	r.open()
	must(r.t, r.uploader.Flush(r.ctx))
	return data
}

func TestWhatTheSpoolSpoiltReachesTheCatalogWithoutASync(t *testing.T) {
	r := newRig(t)
	r.uploadSpoilt("bad")
	testenv.Eventually(t, "the spool is empty", func() bool { return r.state.Spool.Pending() == 0 })

	result, err := r.recovered(RecoverOptions{}).Check(r.ctx, CheckOptions{})
	if !errors.Is(err, ErrLost) || !slices.Equal(result.LostFiles, []string{"bad"}) {
		t.Errorf("got %v, %v", result.LostFiles, err)
	}
}

func TestACheckDoesNotForgetABlobThatWasWrongBeforeItWasCoded(t *testing.T) {
	r := newRig(t)
	bad := r.uploadSpoilt("bad")

	// With no record of the loss, only a read can find it.
	r = r.recovered(RecoverOptions{})
	must(t, r.state.Spool.EachSegment(segment.ID{}, func(record segment.Record) error {
		return r.committer.Ledger.Note(ledger.Finding{Record: record, Edit: func(facts *health.Segment) { facts.Spoilt = nil }})
	}))
	_, err := r.read("bad")
	wantError(t, err, ErrLost)

	if result, err := r.Check(r.ctx, CheckOptions{Full: true}); !slices.Equal(result.LostFiles, []string{"bad"}) {
		t.Errorf("got %v, %v", result.LostFiles, err)
	}
	must(t, r.tryWrite("bad", bad))
	r.sync()
	r.follower().verify(files{"bad": bad})
}

func TestARecoveredHomeDoesNotDeduplicateAgainstALoss(t *testing.T) {
	r := newRig(t)
	want := r.storeAll("f", 1, 100*kib)
	r.alter(r.allObjects(segment.Dir), invert)
	r.wantBad(CheckOptions{}, ErrLost, 1, 2, 3, 4)
	_, err := r.Sync(r.ctx)
	wantError(t, err, ErrLost)

	r = r.recovered(RecoverOptions{})
	must(t, r.tryWrite("f0", want["f0"]))
	r.sync()
	r.follower().verify(want)
}
