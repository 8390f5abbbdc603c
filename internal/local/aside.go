package local

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/wire"
	"github.com/fmsrfs/fmsrfs/internal/local/volume"
)

// Batches that cannot be committed as they are get set aside: those from a damaged
// record on, and those that go on from a commit which is no longer the head. Whoever
// opens the home next takes their intact files back in, by name.
const (
	asideSuffix = ".aside"
	// keptSuffix marks files that held damage. They stay until the loss is acknowledged.
	keptSuffix = ".damaged"

	// strandedFile says that the archive has gone on without what is aside.
	strandedFile = "stranded" + asideSuffix
	// syncedAside is the place up to which the batches aside were once durable.
	syncedAside = syncedFile + asideSuffix
)

// HasAside reports whether anything is set aside on a disk.
func HasAside(disk volume.Disk) (bool, error) {
	names, err := disk.List()
	return slices.ContainsFunc(names, func(name string) bool { return strings.HasSuffix(name, asideSuffix) }), err
}

func (r *replay) setAside() error {
	first := r.end().batch
	if err := noteAside(r.disk, first, r.durable); err != nil {
		return err
	}

	if r.torn != nil {
		for _, name := range []string{r.torn.journalName(), r.torn.segmentName()} {
			if err := copyAside(r.disk, name); err != nil {
				return err
			}
		}
	}
	return moveAside(r.disk, r.later)
}

// Stranding says what a home has that the archive has gone on without.
type Stranding struct {
	// After is the last batch that the archive is known to have.
	After uint64
	// WithCommit means the home's last commit too. With CommitLost there was one, and no copy is left.
	WithCommit, CommitLost bool
	// Line is all its commits that the archive lacks, if its index could tell.
	Line Line
	// Closed is a batch that is known to have been written to its end, as were all before it.
	Closed uint64
	// Base is the archive's commit that all this goes on from; 0 if that is not known.
	Base uint64
}

// Strand sets that aside, and drops the other batches.
func Strand(disk volume.Disk, s Stranding) error {
	after, withCommit := s.After, s.WithCommit

	var note wire.Writer
	note.Uint(s.Base)
	note.Bool(s.CommitLost)

	numbers, err := BatchNumbers(disk)
	if err != nil {
		return err
	}
	durable, err := lastSynced(disk, numbers)
	if err != nil {
		return err
	}

	if end := (place{batch: s.Closed + 1}); s.Closed > after && durable.before(end) {
		durable = end
	}

	begun, err := HasAside(disk)
	numbers = slices.DeleteFunc(numbers, func(number uint64) bool { return number <= after })
	if err != nil || (len(numbers) == 0 && !withCommit && len(s.Line.New) == 0 && !s.CommitLost && !begun && durable.batch <= after) {
		return cmp.Or(err, Clear(disk))
	}

	first := after + 1
	if after == 0 && len(numbers) > 0 {
		first = numbers[0]
	}

	return errkind.First(
		func() error {
			if noted, err := volume.ReadIfThere(disk, strandedFile); err != nil || len(noted) > 0 {
				return err // an interrupted recover knew better
			}
			return volume.WriteFile(disk, strandedFile, note)
		},
		func() error { return noteAside(disk, first, durable) },
		func() error {
			if len(s.Line.Merged)+len(s.Line.New) == 0 {
				return nil
			}
			return volume.WriteFile(disk, lineFile, s.Line.encode())
		},
		func() error {
			if !withCommit {
				return nil
			}
			return copyAside(disk, commitFile)
		},
		func() error { return moveAside(disk, numbers) },
		func() error { return Clear(disk) })
}

// noteAside records which batches there should be, so that one that is gone shows.
func noteAside(disk volume.Disk, first uint64, durable place) error {
	if begun, err := volume.ReadIfThere(disk, syncedAside); err != nil || begun != nil {
		return err
	}

	marks := append(record{kind: recordSynced, synced: place{batch: first}}.encode(), record{kind: recordSynced, synced: durable}.encode()...)
	if err := volume.WriteFile(disk, syncedAside, marks); err != nil {
		return err
	}
	return disk.Sync()
}

// copyAside leaves a copy that is already there, since the original may have been cut since.
func copyAside(disk volume.Disk, name string) error {
	const temporary = "copy.new"

	if copied, err := volume.ReadIfThere(disk, name+asideSuffix); err != nil || copied != nil {
		return err
	}
	data, err := volume.ReadIfThere(disk, name)
	if err != nil || data == nil {
		return err
	}

	if err := volume.WriteFile(disk, temporary, data); err != nil {
		return fmt.Errorf("keeping a copy of a damaged batch: %w", err)
	}
	return disk.Rename(temporary, name+asideSuffix)
}

func moveAside(disk volume.Disk, numbers []uint64) error {
	names, err := disk.List()
	for _, number := range numbers {
		for _, name := range []string{Batch{Number: number}.journalName(), Batch{Number: number}.segmentName()} {
			if slices.Contains(names, name+asideSuffix) {
				err = errors.Join(err, disk.Remove(name))
			} else if slices.Contains(names, name) {
				err = errors.Join(err, disk.Rename(name, name+asideSuffix))
			}
		}
	}
	return errors.Join(err, disk.Remove(syncedFile), disk.Sync())
}

// DropAside removes what is aside, or with keep only takes it out of use.
func DropAside(disk volume.Disk, keep bool) error {
	names, err := disk.List()

	// The batches go last. Left alone by a crash, they are merely taken in once more.
	slices.Reverse(names)
	for _, name := range names {
		switch base, isAside := strings.CutSuffix(name, asideSuffix); {
		case !isAside || name == strandedFile:
		case keep && name != syncedAside:
			err = errors.Join(err, disk.Rename(name, base+keptSuffix))
		default:
			err = errors.Join(err, disk.Remove(name))
		}
	}
	return errors.Join(err, disk.Remove(strandedFile), disk.Sync())
}

// DropDamaged removes the files that DropAside has kept.
func DropDamaged(disk volume.Disk) error {
	names, err := disk.List()
	for _, name := range names {
		if strings.HasSuffix(name, keptSuffix) {
			err = errors.Join(err, disk.Remove(name))
		}
	}
	return err
}
