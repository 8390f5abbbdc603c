package local

import (
	"cmp"
	"errors"
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local/volume"
)

// maxSquashed bounds the changes that a squash puts in one batch, and so in one commit.
const maxSquashed = 8 << 20

// ErrTooManyChanges reports pending changes that do not fit in one commit.
var ErrTooManyChanges = errors.New("the pending changes are too many for one commit")

// Squash replaces the pending batches by their net effect, so that content which was
// written and deleted again is never uploaded. intact judges a sealed blob.
//
// The effect is first stated again in new batches, the blobs before the names, which
// changes nothing. The commit of seal then takes the place of the old batches. No
// upload may be running.
func (s *Spool) Squash(intact func(blob.ID, []byte) bool, seal Sealer) error {
	s.writing.Lock()
	defer s.writing.Unlock()

	last, err := s.Cut()
	if err != nil {
		return err
	}

	net, err := s.netEffect()
	if err != nil {
		return err
	}
	if !s.index.space.Has(net.blobBytes+net.changeBytes, volume.ContentMargin) {
		return s.index.space.Full()
	}

	if err := s.restate(net, intact); err != nil {
		return err
	}

	numbers := int(last) - int(s.index.Head().Through)
	return s.sealAndRecord(seal, numbers, func(catalog.Commit) uint64 { return last })
}

// SquashGain returns the bytes of content that a Squash would drop.
func (s *Spool) SquashGain() (int64, error) {
	net, err := s.netEffect()

	s.mu.RLock()
	defer s.mu.RUnlock()
	gain := -net.blobBytes
	for _, b := range s.batches {
		gain += b.SegmentSize
	}
	return gain, err
}

// effect is what all pending batches come to.
type effect struct {
	blobs   []pendingBlob
	changes []catalog.Change

	blobBytes, changeBytes int64
}

type pendingBlob struct {
	id blob.ID
	at catalog.Location
}

func (s *Spool) netEffect() (net effect, err error) {
	err = s.view(func(base *Snapshot) error {
		used := make(map[blob.ID]bool)

		err := s.live(base).eachPending("", "", func(change catalog.Change) error {
			if _, isBlob := s.spooledBlob(change); isBlob {
				return nil
			}
			if extent, err := catalog.DecodeExtent(change.Key, change.Value); err == nil && change.Key[:1] == catalog.ExtentPrefix {
				used[extent.Blob] = true
			}
			return net.addChange(base.Rows(), change)
		})
		if err != nil {
			return err
		}

		return s.live(base).eachPending(catalog.BlobPrefix, "", func(change catalog.Change) error {
			b, isBlob := s.spooledBlob(change)
			// A blob that has a committed row was stored again to repair it.
			if _, err := base.Rows().Get(change.Key); isBlob && (used[b.id] || !errors.Is(err, ErrNoRow)) {
				net.blobs, net.blobBytes = append(net.blobs, b), net.blobBytes+int64(b.at.Length)
			}
			return nil
		})
	})

	// The order of writing keeps a file's blobs side by side.
	s.mu.RLock()
	defer s.mu.RUnlock()
	slices.SortFunc(net.blobs, func(a, b pendingBlob) int {
		return cmp.Or(cmp.Compare(s.bySegment[a.at.Segment], s.bySegment[b.at.Segment]), cmp.Compare(a.at.Offset, b.at.Offset))
	})
	return net, err
}

// spooledBlob recognises the row of a blob that lies in the spool. The caller holds s.mu.
func (s *Spool) spooledBlob(change catalog.Change) (b pendingBlob, ok bool) {
	if change.Key[:1] != catalog.BlobPrefix || change.Removed {
		return b, false
	}

	copy(b.id[:], change.Key[1:])
	b.at, _ = catalog.DecodeLocation(change.Value) // the zero place is in no spool
	_, ok = s.bySegment[b.at.Segment]
	return b, ok
}

func (e *effect) addChange(committed Rows, change catalog.Change) error {
	if _, err := committed.Get(change.Key); change.Removed && errors.Is(err, ErrNoRow) {
		return nil
	}

	e.changes, e.changeBytes = append(e.changes, change), e.changeBytes+int64(change.Size())
	if e.changeBytes > maxSquashed {
		return ErrTooManyChanges
	}
	return nil
}

func (s *Spool) restate(net effect, intact func(blob.ID, []byte) bool) error {
	scratch := blob.Borrow()
	defer scratch.Release()

	for _, b := range net.blobs {
		sealed := scratch.Bytes[:b.at.Length]
		if found, err := s.ReadBlob(b.at, sealed); err != nil {
			return err
		} else if !found || !intact(b.id, sealed) {
			return errors.New("the local disk has spoilt data in the spool")
		}
		if err := s.apply(func(u *Update) error { u.AddBlob(b.id, sealed); return nil }); err != nil {
			return err
		}
	}

	// One update, since a commit between any two of these would show a tree that never was.
	err := s.apply(func(u *Update) error {
		for _, change := range net.changes {
			u.Apply(change)
		}
		return nil
	})
	if err == nil {
		_, err = s.Cut()
	}
	if err != nil {
		return err
	}
	return s.Sync()
}
