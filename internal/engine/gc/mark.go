package gc

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"math"
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/base/progress"
	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/repair"
	"github.com/fmsrfs/fmsrfs/internal/local"
)

// maxMarks bounds the marks in memory, at 8 bytes each. A larger archive is marked
// in several passes, each over a range of blob IDs.
const maxMarks = 8 << 20

const rowsPerReport = 4096

// mark is the start of a blob's ID. Two blobs that share one only keep each other
// alive.
type mark uint64

func markOf(id blob.ID) mark { return mark(binary.BigEndian.Uint64(id[:])) }

// refuseUnknownRows fails if there is a row of a later version, which may keep blobs
// or objects alive in a way that this one cannot see.
func (c *collection) refuseUnknownRows() error {
	for first := range math.MaxUint8 + 1 {
		kind := string([]byte{byte(first)})
		if catalog.IsKnown(kind) {
			continue
		}

		err := c.snapshot.Dump(kind, func(catalog.Version) error {
			return fmt.Errorf("%w: a newer fmsrfs wrote rows of kind %q; upgrade fmsrfs", catalog.ErrUnsupported, kind)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// eachBlob visits every blob of the snapshot, and says whether the present or any
// point that is kept needs it.
func (c *collection) eachBlob(ctx context.Context, visit func(b repair.Blob, live bool) error) error {
	const prefixes = 256

	for first, width := 0, prefixes; first < prefixes; {
		marks, fits, err := c.markRange(ctx, first, width)
		if err != nil {
			return err
		}
		if !fits {
			width /= 2
			continue
		}

		if err := c.visitRange(ctx, first, width, marks, visit); err != nil {
			return err
		}
		first += width
	}
	return nil
}

// markRange returns the live blobs whose first byte is in a range, in order.
func (c *collection) markRange(ctx context.Context, first, width int) (marks []mark, fits bool, err error) {
	fits = true
	seen := int64(0)

	err = c.snapshot.Dump(catalog.ExtentPrefix, func(v catalog.Version) error {
		if seen++; seen%rowsPerReport == 0 {
			progress.Report(ctx, progress.Update{Stage: "scan", Done: seen})
		}
		if !fits || !c.kept.Needs(v) {
			return nil
		}

		extent, err := catalog.DecodeExtent(v.Key, v.Value)
		if prefix := int(extent.Blob[0]); err == nil && first <= prefix && prefix < first+width {
			marks = append(marks, markOf(extent.Blob))
		}
		fits = len(marks) <= cmp.Or(c.MaxMarks, maxMarks) || width == 1
		return cmp.Or(err, ctx.Err())
	})

	slices.Sort(marks)
	return slices.Compact(marks), fits, err
}

func (c *collection) visitRange(ctx context.Context, first, width int, marks []mark, visit func(repair.Blob, bool) error) error {
	found := make([]bool, len(marks))

	for prefix := first; prefix < first+width; prefix++ {
		err := c.snapshot.Rows().Locations(string([]byte{byte(prefix)}), func(id blob.ID, at catalog.Location) error {
			i, live := slices.BinarySearch(marks, markOf(id))
			if live {
				found[i] = true
			}
			return visit(repair.Blob{ID: id, At: at}, live)
		})
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
	}

	if i := slices.Index(found, false); i >= 0 {
		return fmt.Errorf("%w: blob %016x is in use, and has no location", local.ErrIndexDamaged, marks[i])
	}
	return nil
}
