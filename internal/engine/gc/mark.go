package gc

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/base/progress"
	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/repair"
	"github.com/fmsrfs/fmsrfs/internal/local"
)

const rowsPerReport = 4096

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

// markLive notes the blobs that the present or any point that is kept needs, in one scan.
func (c *collection) markLive(ctx context.Context) error {
	seen := int64(0)

	err := c.snapshot.Dump(catalog.ExtentPrefix, func(v catalog.Version) error {
		if seen++; seen%rowsPerReport == 0 {
			progress.Report(ctx, progress.Update{Stage: "scan", Done: seen})
		}
		if !c.kept.Needs(v) {
			return nil
		}

		extent, err := catalog.DecodeExtent(v.Key, v.Value)
		if err == nil && v.Until == 0 {
			err = c.marks.add(markOf(extent.Blob))
		} else if err == nil {
			err = c.marks.add(markOf(extent.Blob) | pastOnly)
		}
		return cmp.Or(err, ctx.Err())
	})
	if err != nil {
		return err
	}
	return c.marks.seal()
}

// need says what keeps a blob.
type need int

const (
	unneeded need = iota
	neededByHistory
	neededNow
)

// eachBlob visits every blob of the snapshot.
func (c *collection) eachBlob(ctx context.Context, visit func(repair.Blob, need) error) error {
	for prefix := range prefixes {
		marks, err := c.marks.with(prefix)
		if err != nil {
			return err
		}

		found := make([]bool, len(marks))
		err = c.snapshot.Rows().Locations(string([]byte{byte(prefix)}), func(id blob.ID, at catalog.Location) error {
			needed := unneeded
			if i, now := slices.BinarySearch(marks, markOf(id)); now {
				found[i], needed = true, neededNow
			} else if i < len(marks) && marks[i].sameBlob(markOf(id)) {
				found[i], needed = true, neededByHistory
			}
			return visit(repair.Blob{ID: id, At: at}, needed)
		})
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}

		if i := slices.Index(found, false); i >= 0 {
			return fmt.Errorf("%w: blob %016x is in use, and has no location", local.ErrIndexDamaged, marks[i])
		}
	}
	return nil
}
