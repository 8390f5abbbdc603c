package tree

import (
	"context"
	"errors"
	"syscall"

	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
)

// MaxPlaced is the most content that PlaceSmall takes: what is never cut.
const MaxPlaced = blob.MinSize

// PlaceSmall makes a regular file with its content and attributes, in place of one
// that has the name. It is one update where the general way takes four, which for
// small files is most of the work.
func (t *Tree) PlaceSmall(ctx context.Context, name Name, like catalog.Inode, data []byte) (uint64, error) {
	b := t.content.Prepare(data)
	defer b.Release()

	if err := t.spool.WaitForRoom(ctx, b.SealedSize(), segmentsAhead*t.spool.SegmentSize()); err != nil {
		return 0, err
	}

	var n, old Node
	err := t.update(func(u update) (err error) {
		if old, err = t.unlink(u, name.Dir, name.Name, false); err != nil && !errors.Is(err, syscall.ENOENT) {
			return err
		}
		parent, err := u.vacancy(name.Dir, name.Name)
		if err != nil {
			return err
		}
		if n, err = u.newNode(parent, Spec{Mode: like.Mode, UID: like.UID}); err != nil {
			return err
		}

		n.GID, n.Links, n.Size, n.Accessed, n.Modified = like.GID, 1, int64(len(data)), like.Accessed, like.Modified
		u.addExtent(&n, catalog.Extent{End: n.Size, Blob: b.ID})
		u.put(n)
		u.attach(&parent, name.Name, n)
		u.put(parent)

		if len(data) == 0 {
			return nil
		}
		return t.content.Add(u.Update, b)
	})
	if err != nil {
		return 0, err
	}
	return n.Number, t.Forget(old.Number)
}
