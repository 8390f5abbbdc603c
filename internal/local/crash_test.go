package local

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local/volume"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newIndex(t *testing.T) *Index {
	home := t.TempDir()
	index, err := CreateIndex(filepath.Join(home, "index"), volume.NewSpace(home))
	must(t, err)
	t.Cleanup(func() { must(t, index.Close()) })
	return index
}

func openSpool(t *testing.T, index *Index, disk volume.Disk) *Spool {
	t.Helper()
	spool, err := OpenSpool(index, SpoolOptions{Disk: disk, Limit: 1 << 30, SegmentSize: 5000})
	if aside, _ := HasAside(disk); err != nil || aside {
		t.Fatalf("got %v, or batches were set aside", err)
	}
	return spool
}

// volatileDisk remembers what was synced, and can lose the rest.
type volatileDisk struct {
	volume.Directory
	contents map[string][]byte // as last synced
	names    map[string]bool   // as of the last directory sync
}

func newVolatileDisk(t *testing.T) *volatileDisk {
	return &volatileDisk{Directory: volume.Directory(t.TempDir()), contents: map[string][]byte{}, names: map[string]bool{}}
}

type volatileFile struct {
	volume.File
	disk *volatileDisk
	name string
}

func (d *volatileDisk) Open(name string, create bool) (volume.File, error) {
	if create {
		delete(d.contents, name)
	}
	file, err := d.Directory.Open(name, create)
	return volatileFile{file, d, name}, err
}

func (f volatileFile) Sync() (err error) {
	f.disk.contents[f.name], err = os.ReadFile(f.disk.Path(f.name))
	return err
}

func (d *volatileDisk) Sync() error {
	names, err := d.List()
	clear(d.names)
	for _, name := range names {
		d.names[name] = true
	}
	return err
}

// cutPower loses unsynced names, tails, and pieces in the middle.
func (d *volatileDisk) cutPower(t *testing.T, random *rand.Rand) {
	names, err := d.List()
	must(t, err)

	for _, name := range names {
		data, err := os.ReadFile(d.Path(name))
		must(t, err)
		safe := min(len(d.contents[name]), len(data))
		point := safe + random.IntN(len(data)-safe+1)

		switch random.IntN(4) {
		case 0:
			data = data[:point]
		case 1:
			clear(data[point:min(point+200, len(data))])
		case 2:
			if !d.names[name] {
				must(t, d.Remove(name))
				continue
			}
		}
		must(t, os.WriteFile(d.Path(name), data, 0o600))
	}
}

func blobOf(i int) (blob.ID, []byte) {
	return blob.ID{byte(i), byte(i >> 8)}, testenv.Bytes(uint64(i), 700)
}

// step i adds a blob and counts itself, so that a state shows which steps it holds.
func step(s *Spool, i int) error {
	return s.Update(func(u *Update) error {
		u.Set(catalog.LastInodeKey, catalog.EncodeNumber(uint64(i)))
		u.Set("x"+strconv.Itoa(i), nil)
		u.AddBlob(blobOf(i))
		return nil
	})
}

// stepsIn returns how many steps the spool holds, which must be the first ones, whole.
func stepsIn(t *testing.T, s *Spool) (steps int) {
	t.Helper()
	var places []catalog.Location

	must(t, s.View(func(rows Rows) error {
		last, err := rows.Number(catalog.LastInodeKey)
		for i := 1; i <= int(last) && err == nil; i++ {
			id, _ := blobOf(i)
			var at catalog.Location
			at, err = rows.Location(id)
			places = append(places, at)
		}

		return errors.Join(err, rows.Scan("x", "", func(string, []byte) error {
			steps++
			return nil
		}))
	}))

	for i, at := range places {
		_, want := blobOf(i + 1)
		got := make([]byte, at.Length)
		if found, _ := s.ReadBlob(at, got); !found || !bytes.Equal(got, want) {
			t.Fatalf("step %d names a blob that is not in the spool", i+1)
		}
	}
	if steps != len(places) {
		t.Fatalf("the spool holds %d steps, and the last is number %d", steps, len(places))
	}
	return steps
}

func TestAPowerCutKeepsWhatWasSyncedAndAPrefixOfTheRest(t *testing.T) {
	random := rand.New(rand.NewPCG(testenv.Seed(t), 0))

	for round := range 8 {
		index, disk := newIndex(t), newVolatileDisk(t)
		done := 0

		for range 12 {
			spool, synced := openSpool(t, index, disk), 0
			if round%2 == 1 {
				spool.maxOverlay = 4000 // so that rows are spilled
			}
			done = stepsIn(t, spool)

			for range random.IntN(30) {
				done++
				must(t, step(spool, done))
				if random.IntN(12) == 0 {
					must(t, spool.Sync())
					synced = done
				}
			}

			disk.cutPower(t, random)
			spool, err := OpenSpool(index, SpoolOptions{Disk: disk, Limit: 1 << 30, SegmentSize: 5000})
			must(t, errors.Join(err, DropAside(disk, false))) // records whose content is gone

			if kept := stepsIn(t, spool); kept < synced || kept > done {
				t.Fatalf("%d steps are left of %d, of which %d were synced", kept, done, synced)
			}
		}
	}
}

// failingDisk fails one operation, or all from one on.
type failingDisk struct {
	volume.Directory
	left    int
	forGood bool
}

var errDisk = errors.New("injected disk failure")

func (d *failingDisk) fault() error {
	if d.left--; d.left == 0 || (d.left < 0 && d.forGood) {
		return errDisk
	}
	return nil
}

func (d *failingDisk) Open(name string, create bool) (volume.File, error) {
	if err := d.fault(); err != nil {
		return nil, err
	}
	file, err := d.Directory.Open(name, create)
	return failingFile{file, d}, err
}

func (d *failingDisk) Sync() error { return d.fault() }

type failingFile struct {
	volume.File
	disk *failingDisk
}

func (f failingFile) Sync() error { return f.disk.fault() }

func (f failingFile) WriteAt(data []byte, offset int64) (int, error) {
	if err := f.disk.fault(); err != nil {
		n, _ := f.File.WriteAt(data[:len(data)/2], offset)
		return n, err
	}
	return f.File.WriteAt(data, offset)
}

func TestEachFailingOperationLeavesExactlyTheStepsThatSucceeded(t *testing.T) {
	index := newIndex(t)

	for _, forGood := range []bool{false, true} {
		for nth := 1; ; nth++ {
			disk := &failingDisk{Directory: volume.Directory(t.TempDir()), left: math.MaxInt, forGood: forGood}
			spool, done := openSpool(t, index, disk), 0
			disk.left = nth

			for i := range 20 {
				if step(spool, done+1) == nil {
					done++
				}
				if i%7 == 0 {
					_ = spool.Sync()
				}
			}

			if kept := stepsIn(t, openSpool(t, index, disk.Directory)); kept != done {
				t.Fatalf("with operation %d failing, %d steps succeeded and %d are left", nth, done, kept)
			}
			if disk.left > 0 {
				break
			}
		}
	}
}

func TestAFailedSyncIsNeverFollowedByASuccess(t *testing.T) {
	disk := &failingDisk{Directory: volume.Directory(t.TempDir()), left: -1}
	spool := openSpool(t, newIndex(t), disk)
	must(t, step(spool, 1))

	disk.left = 2
	if first, second := spool.Sync(), spool.Sync(); first == nil || second == nil {
		t.Errorf("got %v, then %v", first, second)
	}
}

func TestDamageBeforeSyncedBatchesIsReportedAndTheyAreKept(t *testing.T) {
	index, disk := newIndex(t), volume.Directory(t.TempDir())
	spool := openSpool(t, index, disk)
	for i := range 30 {
		must(t, step(spool, i+1))
	}
	must(t, spool.Close())
	must(t, os.Truncate(disk.Path(fmt.Sprintf(journalNameFormat, 2)), 100))

	spool, err := OpenSpool(index, SpoolOptions{Disk: disk})
	must(t, err)
	remains, err := ReadAside(disk)
	must(t, err)

	id, last := blobOf(30)
	if steps := stepsIn(t, spool); remains.Gaps == 0 || !bytes.Equal(remains.Sealed(id), last) || steps < 8 {
		t.Errorf("got %d steps and %d gaps, or the last blob is not aside", steps, remains.Gaps)
	}
}

func TestARecordOfALaterVersionIsNotCutOff(t *testing.T) {
	index, disk := newIndex(t), volume.Directory(t.TempDir())
	s := openSpool(t, index, disk)
	must(t, step(s, 0))
	must(t, s.open.appendTo(s.open.journal, record{kind: recordEnd + 1}))
	must(t, step(s, 1))
	must(t, s.Close())

	before, err := readJournal(disk, 1)
	must(t, err)
	if _, err := OpenSpool(index, SpoolOptions{Disk: disk, Limit: 1 << 30, SegmentSize: 1 << 20}); err == nil {
		t.Error("the spool opened")
	}
	if after, _ := readJournal(disk, 1); len(after) != len(before) {
		t.Errorf("the journal went from %d bytes to %d", len(before), len(after))
	}
}

func FuzzRecord(f *testing.F) {
	f.Add(record{kind: recordBegin}.encode()[frameSize:])
	f.Add(record{kind: recordSynced, synced: place{3, 400}}.encode()[frameSize:])
	f.Add(record{kind: recordUpdate, contentSize: 9, changes: []catalog.Change{{Key: "k", Value: []byte("v")}, {Key: "r", Removed: true}}}.encode()[frameSize:])

	f.Fuzz(func(t *testing.T, body []byte) {
		framed := binary.BigEndian.AppendUint32(nil, uint32(len(body)))
		framed = append(binary.BigEndian.AppendUint32(framed, checksum(body)), body...)

		if rec, length := decodeRecord(framed); length > 0 && !bytes.Equal(rec.encode(), framed) {
			t.Errorf("%x parses, and is written back as %x", framed, rec.encode())
		}
	})
}

func TestASegmentThatIsCutShortNeverPassesOnTheBuffersOldBytes(t *testing.T) {
	disk := volume.Directory(t.TempDir())
	spool := openSpool(t, newIndex(t), disk)
	must(t, errors.Join(step(spool, 1), step(spool, 2), spool.Close()))

	closed, _ := spool.Closed(0, 1)
	must(t, os.Truncate(disk.Path(closed[0].segmentName()), 800))

	data := bytes.Repeat([]byte("secret!"), 200)
	spoilt, err := spool.ReadSegment(closed[0], data)
	if err != nil || fmt.Sprint(spoilt) != "[{700 1400}]" || bytes.Contains(data, []byte("secret")) {
		t.Errorf("got %v, %v, or old bytes", spoilt, err)
	}
}
