package archive

import (
	"errors"
	"os"
	"slices"
	"testing"

	"github.com/fmsrfs/fmsrfs/internal/base/progress"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
)

// move rebuilds some servers in new directories.
func (r *rig) move(numbers ...int) error {
	var o RepairOptions
	for i, url := range directories(r.t, len(numbers)) {
		o.Servers = append(o.Servers, RepairTarget{Server: numbers[i], To: url})
	}

	_, err := r.Repair(r.ctx, o)
	return err
}

func TestMovingAWorkingServerReadsFromIt(t *testing.T) {
	for name, c := range map[string]struct {
		harm  func(r *rig)
		moved []int
	}{
		"all at once":   {moved: []int{1, 2, 3, 4}, harm: func(*rig) {}},
		"two are wiped": {moved: []int{1}, harm: func(r *rig) { r.wipe(3, 4) }},
		"one is damaged": {moved: []int{1, 2}, harm: func(r *rig) {
			r.alter(r.objects(3, segment.Dir), invert)
			r.wantBad(CheckOptions{}, ErrDegraded, 3)
		}},
		"one is half built": {moved: []int{1, 2}, harm: func(r *rig) {
			r.wipe(3)
			r.faults[2].Before(faults.Only(faults.Put, segment.Dir, faults.Fail(faults.ErrInjected)))
			if _, err := r.Repair(r.ctx, RepairOptions{Servers: []RepairTarget{{Server: 3}}}); err == nil {
				r.t.Fatal("the repair finished")
			}
			r.bringBack()
		}},
	} {
		t.Run(name, func(t *testing.T) {
			r := newSmallRig(t)
			want := r.storeAll("f", 2, 100*kib)
			c.harm(r)

			if err := r.move(c.moved...); errors.Is(err, ErrLost) { // others are about the servers that stayed
				t.Fatal(err)
			}
			for _, number := range c.moved {
				must(t, os.RemoveAll(r.urls[number-1]))
			}
			r.reopen()
			r.verify(want)

			r.repair(3, 4)
			must(t, r.move(1, 2))
			must(t, r.move(3, 4))
			r.healthy()
		})
	}
}

func TestRepairTakesCopiesOfAllServers(t *testing.T) {
	r := newSmallRig(t)
	r.storeAll("f", 2, 100*kib)

	var o RepairOptions
	for i, url := range directories(t, 4) {
		must(t, os.CopyFS(url, os.DirFS(r.urls[i])))
		o.Servers = append(o.Servers, RepairTarget{Server: i + 1, To: url})
	}

	_, err := r.Repair(r.ctx, o)
	must(t, err)
	r.wipe(1, 2, 3, 4)
	r.healthy()
}

// spoilFirstChunks leaves whole the chunks that a first minimal repair reads.
func (r *rig) spoilFirstChunks(numbers ...int) {
	for _, number := range numbers {
		r.alter(r.objects(number, segment.Dir), func(shard []byte) { invert(shard[:len(shard)/2]) })
	}
}

func TestRepairDoesNotDropWhatOnlyTheOldShardHeld(t *testing.T) {
	r := newSmallRig(t)
	want := r.storeAll("f", 4, 70*kib)
	r.spoilFirstChunks(1, 3, 4)
	r.alter(r.objects(2, segment.Dir), func(shard []byte) { shard[len(shard)-1] ^= 1 })
	r.wantBad(CheckOptions{Full: true}, ErrDegraded, 1, 2, 3, 4)

	r.repair(2)
	r.reopen()
	r.verify(want)
}

func TestRepairDoesNotForgetALoss(t *testing.T) {
	r := newSmallRig(t)
	want := r.storeAll("f", 4, 70*kib)
	r.spoilFirstChunks(1, 3, 4)
	r.wipe(2)
	r.wantBad(CheckOptions{Full: true}, ErrLost, 1, 2, 3, 4)

	result, err := r.Repair(r.ctx, RepairOptions{Servers: []RepairTarget{{Server: 2}}})
	if !errors.Is(err, ErrLost) || len(result.LostFiles) != len(want) {
		t.Errorf("%d of %d files are listed as lost, with error %v", len(result.LostFiles), len(want), err)
	}
}

func TestACheckReportsTheDamageThatItsRepairMeets(t *testing.T) {
	r := newRig(t)
	r.storeAll("f", 1, 4*mib)
	must(t, os.Remove(r.objects(2, segment.Dir)[0]))

	// The damage comes after the sample, so only the repair can meet it.
	shard := r.objects(3, segment.Dir)
	ctx := progress.With(r.ctx, func(u progress.Update) {
		if u.Stage == "check" && u.Done == u.Total {
			r.alter(shard, func(data []byte) { clear(data[kib:]) })
		}
	})

	if result, err := r.Check(ctx, CheckOptions{Repair: true}); result.Healthy || !slices.Equal(result.BadServers, []int{3}) {
		t.Errorf("the check named servers %v, want [3]: %v", result.BadServers, err)
	}
	_, err := r.Check(r.ctx, CheckOptions{Repair: true})
	must(t, err)
	r.healthy()
}
