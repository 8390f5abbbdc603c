package scrub

import (
	"cmp"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"math"
	mathrand "math/rand/v2"
	"slices"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

const (
	// A rank starts with the turn of its segment's directory, of which there are this many.
	directories = 256
	turnShift   = 56
)

// A pass goes once through all segments, in an order that only its key tells.
type pass struct {
	// Key is empty until a pass begins.
	Key []byte `json:"key"`
	// Cursor is the rank of the last segment. Ranks are uniform, so it also tells the share that is done.
	Cursor  uint64    `json:"cursor"`
	Started time.Time `json:"started"`
	// Finished is when the last one that checked everything ended.
	Finished time.Time `json:"finished"`

	// Of the Done segments, some server did not give its shard of Unchecked.
	Done      int64 `json:"done"`
	Unchecked int64 `json:"unchecked"`
}

func (p pass) coverage() float64 { return float64(p.Cursor) / math.MaxUint64 }

// begun returns the pass, or a new one if it has ended.
func (p pass) begun(now time.Time) pass {
	if len(p.Key) == sha256.Size {
		return p
	}

	next := pass{Key: make([]byte, sha256.Size), Started: now, Finished: p.Finished}
	_, _ = rand.Read(next.Key) // documented never to fail
	return next
}

// ended leaves Finished as it is if something was refused. The next pass tries again.
func (p pass) ended(now time.Time) pass {
	if p.Key, p.Cursor = nil, 0; p.Unchecked == 0 {
		p.Finished = now
	}
	return p
}

type ranked struct {
	id   segment.ID
	rank uint64
}

// each visits the segments after the cursor, until visit returns local.ErrStop. It takes a directory
// at a time, so that a round reads few rows of the index. It reports whether it reached the end.
func (p pass) each(spool *local.Spool, visit func(record segment.Record, rank uint64) error) (ended bool, err error) {
	order := mathrand.New(mathrand.NewChaCha8([sha256.Size]byte(p.Key))).Perm(directories)

	for turn := p.Cursor >> turnShift; turn < directories; turn++ {
		segments, err := p.inDirectory(spool, byte(order[turn]), turn)
		if err != nil {
			return false, err
		}

		for _, s := range segments {
			record, err := spool.Segment(s.id)
			if err == nil {
				err = visit(record, s.rank)
			}

			if errors.Is(err, local.ErrStop) {
				return false, nil
			} else if err != nil && !errors.Is(err, local.ErrNoRow) {
				return false, err
			}
		}
	}
	return true, nil
}

func (p pass) inDirectory(spool *local.Spool, directory byte, turn uint64) (segments []ranked, err error) {
	err = spool.View(func(rows local.Rows) error {
		return rows.Scan(catalog.SegmentPrefix+string([]byte{directory}), "", func(key string, _ []byte) error {
			var s ranked
			copy(s.id[:], key[len(catalog.SegmentPrefix):])

			mac := hmac.New(sha256.New, p.Key)
			_, _ = mac.Write(s.id[:]) // a hash's Write never fails
			if s.rank = turn<<turnShift | binary.BigEndian.Uint64(mac.Sum(nil))>>(64-turnShift); s.rank > p.Cursor {
				segments = append(segments, s)
			}
			return nil
		})
	})

	slices.SortFunc(segments, func(a, b ranked) int { return cmp.Compare(a.rank, b.rank) })
	return segments, err
}
