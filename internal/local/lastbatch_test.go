package local

import (
	"bytes"
	"errors"
	"os"
	"testing"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local/volume"
)

// tenSyncedSteps leaves one batch on a disk, and returns its journal.
func tenSyncedSteps(t *testing.T, index *Index, options SpoolOptions) []byte {
	s, err := OpenSpool(index, options)
	must(t, err)
	for i := range 10 {
		must(t, step(s, i+1))
	}
	must(t, s.Close())

	journal, err := readJournal(options.Disk, 1)
	must(t, err)
	return journal
}

func TestOneBadByteInAJournalCostsOneRecordAtMost(t *testing.T) {
	index, first := newIndex(t), Batch{Number: 1}

	for offset := 0; ; offset += 7 {
		disk := volume.Directory(t.TempDir())
		options := SpoolOptions{Disk: disk, Limit: 1 << 30, SegmentSize: 1 << 20}
		journal := tenSyncedSteps(t, index, options)
		if offset >= len(journal) {
			return
		}

		journal[offset] ^= 1
		must(t, os.WriteFile(disk.Path(first.journalName()), journal, 0o600))

		s, err := OpenSpool(index, options)
		must(t, err)
		steps := stepsIn(t, s)
		remains, err := ReadAside(disk)
		must(t, err)

		saved := 0
		for i := 1; i <= 10; i++ {
			if id, want := blobOf(i); i <= steps || bytes.Equal(remains.Sealed(id), want) {
				saved++
			}
		}
		if saved < 9 || (saved == 10) != (remains.Gaps == 0) {
			t.Fatalf("with byte %d altered, %d of 10 steps are saved, and %d gaps reported", offset, saved, remains.Gaps)
		}

		must(t, DropAside(disk, true))
		if again := stepsIn(t, openSpool(t, index, disk)); again != steps {
			t.Fatalf("%d steps became %d at the next start", steps, again)
		}
	}
}

func TestAJournalThatIsGoneOrCutShortIsMissed(t *testing.T) {
	for name, harm := range map[string]func(path string) error{
		"gone": os.Remove,
		"cut":  func(path string) error { return os.Truncate(path, 200) },
	} {
		index, disk := newIndex(t), volume.Directory(t.TempDir())
		options := SpoolOptions{Disk: disk, Limit: 1 << 30, SegmentSize: 1 << 20}
		tenSyncedSteps(t, index, options)
		must(t, harm(disk.Path(Batch{Number: 1}.journalName())))

		_, err := OpenSpool(index, options)
		must(t, err)
		if remains, err := ReadAside(disk); err != nil || remains.Gaps == 0 {
			t.Errorf("%s: no gap, with error %v", name, err)
		}
	}
}

func TestATearAfterWhatWasSyncedIsNoDamage(t *testing.T) {
	index, disk := newIndex(t), volume.Directory(t.TempDir())
	s := openSpool(t, index, disk)
	must(t, step(s, 1))

	// The second step came while the first was being synced, and so lies before the mark.
	s.synced = place{batch: 1, offset: s.open.JournalSize}
	must(t, step(s, 2))
	s.markSynced()

	journal, err := readJournal(disk, 1)
	must(t, err)
	clear(journal[s.synced.offset:][:20])
	must(t, os.WriteFile(disk.Path(s.open.journalName()), journal, 0o600))

	if steps := stepsIn(t, openSpool(t, index, disk)); steps != 1 {
		t.Errorf("%d steps are left", steps)
	}
}

func TestDamageInASpilledBatchLeavesNoneOfItsLostRows(t *testing.T) {
	index, disk := newIndex(t), volume.Directory(t.TempDir())
	options := SpoolOptions{Disk: disk, Limit: 1 << 30, SegmentSize: 1 << 20}
	journal := tenSyncedSteps(t, index, options)

	s := openSpool(t, index, disk)
	s.maxOverlay = 0
	must(t, s.spillIfFull())

	journal[len(journal)/3] ^= 1
	must(t, os.WriteFile(disk.Path(Batch{Number: 1}.journalName()), journal, 0o600))

	s, err := OpenSpool(index, options)
	if must(t, err); stepsIn(t, s) == 10 {
		t.Error("the index keeps steps that no commit would have")
	}
}

// The first release put batches among the committed rows when uploads lagged.
func TestDamageInABatchThatIsInTheIndexIsRefused(t *testing.T) {
	index, disk := newIndex(t), volume.Directory(t.TempDir())
	options := SpoolOptions{Disk: disk, Limit: 1 << 30, SegmentSize: 1 << 20}
	journal := tenSyncedSteps(t, index, options)

	s := openSpool(t, index, disk)
	changes, err := s.Changes(*s.batches[0])
	must(t, errors.Join(err, index.applyBatch(catalog.Batch{Number: 1, Changes: changes})))
	if can, _ := openSpool(t, index, disk).CanPass(); can {
		t.Error("a commit may pass rows that are in the index")
	}

	journal[len(journal)/3] ^= 1
	must(t, os.WriteFile(disk.Path(Batch{Number: 1}.journalName()), journal, 0o600))
	if _, err := OpenSpool(index, options); !errors.Is(err, ErrIndexDamaged) {
		t.Errorf("got %v", err)
	}
}
