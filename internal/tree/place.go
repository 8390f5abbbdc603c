package tree

import (
	"context"
	"errors"
	"syscall"

	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/blobstore"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
)

// MaxPlaced is the most content that a SmallFile has: what is never cut.
const MaxPlaced = blob.MinSize

// SmallFile is a regular file with all its content and attributes.
type SmallFile struct {
	Name Name
	Like catalog.Inode
	Data []byte
}

// PlaceSmall makes files, in place of those that have their names, and tells placed
// how each went. Its error ends the work.
//
// A file is one update where the general way takes four. And with all the sealing
// done first, two callers seldom wait for each other's updates.
func (t *Tree) PlaceSmall(ctx context.Context, files []SmallFile, placed func(i int, n Node, err error) error) error {
	contents := make([][]byte, len(files))
	for i, f := range files {
		contents[i] = f.Data
	}

	group := t.content.Prepare(contents...)
	defer group.Release()

	if err := t.content.WaitForRoom(ctx, group.SealedSize(), segmentsAhead*t.spool.SegmentSize()); err != nil {
		return err
	}

	for i, f := range files {
		n, err := t.place(f, group.Blobs[i])
		if err := placed(i, n, err); err != nil {
			return err
		}
	}
	return nil
}

func (t *Tree) place(f SmallFile, b blobstore.Blob) (Node, error) {
	name, like := f.Name, f.Like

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

		n.GID, n.Links, n.Size, n.Accessed, n.Modified = like.GID, 1, int64(len(f.Data)), like.Accessed, like.Modified
		u.addExtent(&n, catalog.Extent{End: n.Size, Blob: b.ID})
		u.put(n)
		u.attach(&parent, name.Name, n)
		u.put(parent)

		if len(f.Data) == 0 {
			return nil
		}
		return t.content.Add(u.Update, b)
	})
	if err != nil {
		return n, err
	}
	return n, t.Forget(old.Number)
}
