package cache

import (
	"bytes"
	"errors"
	"os"
	"testing"
)

// tenSyncedSteps leaves one batch on a disk, and returns its journal.
func tenSyncedSteps(t *testing.T, index *Index, options SpoolOptions) []byte {
	s, _, err := OpenSpool(index, options)
	must(t, err)
	for i := range 10 {
		must(t, step(s, i+1))
	}
	must(t, s.Close())

	journal, err := readJournal(options.Disk, 1)
	must(t, err)
	return journal
}

func TestDamageInTheLastSyncedBatchIsReported(t *testing.T) {
	index, first := newIndex(t), Batch{Number: 1}

	for offset := 0; offset < 300; offset += 7 {
		disk := Directory(t.TempDir())
		options := SpoolOptions{Disk: disk, Limit: 1 << 30, SegmentSize: 1 << 20}

		journal := tenSyncedSteps(t, index, options)
		journal[offset] ^= 1
		must(t, os.WriteFile(disk.path(first.journalName()), journal, 0o600))

		s, warning, err := OpenSpool(index, options)
		must(t, err)
		steps := stepsIn(t, s)
		if warning == "" {
			t.Fatalf("with byte %d altered, %d of 10 synced steps are left, without a warning", offset, steps)
		}

		keptJournal, _ := readFile(disk, first.journalName()+keptSuffix)
		keptSegment, _ := readFile(disk, first.segmentName()+keptSuffix)
		if _, last := blobOf(10); !bytes.Equal(keptJournal, journal) || !bytes.HasSuffix(keptSegment, last) {
			t.Fatalf("with byte %d altered, the files were not kept whole", offset)
		}
		if again := stepsIn(t, openSpool(t, index, disk)); again != steps {
			t.Fatalf("%d steps became %d at the next start", steps, again)
		}
	}
}

func TestATearAfterWhatWasSyncedIsNoDamage(t *testing.T) {
	index, disk := newIndex(t), Directory(t.TempDir())
	s := openSpool(t, index, disk)
	must(t, step(s, 1))

	// The second step came while the first was being synced, and so lies before the mark.
	s.synced = place{batch: 1, offset: s.open.JournalSize}
	must(t, step(s, 2))
	s.markSynced()

	journal, err := readJournal(disk, 1)
	must(t, err)
	clear(journal[s.synced.offset:][:20])
	must(t, os.WriteFile(disk.path(s.open.journalName()), journal, 0o600))

	if steps := stepsIn(t, openSpool(t, index, disk)); steps != 1 {
		t.Errorf("%d steps are left", steps)
	}
}

func TestDamageInABatchThatIsInTheIndexIsRefused(t *testing.T) {
	index, disk := newIndex(t), Directory(t.TempDir())
	options := SpoolOptions{Disk: disk, Limit: 1 << 30, SegmentSize: 1 << 20}
	journal := tenSyncedSteps(t, index, options)

	s := openSpool(t, index, disk)
	s.maxOverlay = 0
	must(t, s.settle())

	journal[len(journal)/3] ^= 1
	must(t, os.WriteFile(disk.path(Batch{Number: 1}.journalName()), journal, 0o600))

	// The index would keep the lost steps, and no commit would have them.
	for range 2 {
		if _, _, err := OpenSpool(index, options); !errors.Is(err, ErrIndexDamaged) {
			t.Errorf("got %v", err)
		}
	}
}
