package local

import (
	"errors"
	"testing"

	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local/volume"
)

// The first release's recover makes the index and the commit's file anew, and knows nothing of Passed.
func TestTheGuardRemembersHowBatchesAreNumbered(t *testing.T) {
	index, disk := newIndex(t), volume.Directory(t.TempDir())
	commit, err := catalog.NewKeys(integrity.MasterKey{}).SealCommit(catalog.Head{}, catalog.Draft{Writer: catalog.Writer{Epoch: 1}})
	must(t, errors.Join(err, index.Apply(commit), SaveCommit(disk, Saved{Object: commit.Object, Passed: 3})))

	guard, err := volume.ReadFile(disk, passedGuard)
	must(t, errors.Join(err, SaveCommit(disk, Saved{Object: commit.Object}), RestorePassed(disk, index)))
	if index.Passed() != 0 {
		t.Fatal("the guard has outlived its commit's file")
	}

	must(t, errors.Join(volume.WriteFile(disk, passedGuard, guard), RestorePassed(disk, index)))
	if index.Passed() != 3 {
		t.Errorf("got %d", index.Passed())
	}
}
