package tree

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"

	"github.com/fmsrfs/fmsrfs/internal/base/localfs"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
)

// HasAttrs reports whether a node has another inode's mode, owner and time of modification.
func (n Node) HasAttrs(like catalog.Inode) bool {
	return n.Mode == like.Mode && n.UID == like.UID && n.GID == like.GID && n.Modified.Equal(like.Modified)
}

// Match gives an inode another's attributes, and just these extended ones, which are in order of
// name. If only the time of access differs, it changes no row.
func (t *Tree) Match(ctx context.Context, number uint64, like catalog.Inode, xattrs []localfs.Xattr) error {
	n, err := t.Stat(number)
	if err != nil {
		return err
	}
	old, err := t.AllXattrs(n)
	if err != nil {
		return err
	}

	if localfs.SameXattrs(old, xattrs) {
		if n.HasAttrs(like) {
			return nil
		}
		return t.SetMetadata(ctx, number, like, nil)
	}

	for _, x := range old {
		if err := t.RemoveXattr(number, x.Name); err != nil {
			return err
		}
	}
	return t.SetMetadata(ctx, number, like, xattrs)
}

// SameContent reports whether a node of this tree is a copy of one in another, metadata aside.
// Equal bytes that were cut into other blobs count as different.
func (t *Tree) SameContent(n Node, other *Tree, m Node) (bool, error) {
	if n.IsDir() || m.IsDir() {
		return n.Type() == m.Type(), nil
	}
	if n.Type() != m.Type() || n.Size != m.Size || n.Sum != m.Sum || n.Target != m.Target || n.Device != m.Device {
		return false, nil
	}
	if n.Stored == 0 && m.Stored == 0 {
		return true, nil
	}

	ours, err := t.extentsDigest(n.Number)
	theirs, otherErr := other.extentsDigest(m.Number)
	return ours == theirs, cmp.Or(err, otherErr)
}

func (t *Tree) extentsDigest(number uint64) (digest [sha256.Size]byte, err error) {
	hash := sha256.New()
	err = t.EachExtent(number, func(e catalog.Extent) error {
		hash.Write(binary.BigEndian.AppendUint64(e.Encode(), uint64(e.End)))
		return nil
	})
	return [sha256.Size]byte(hash.Sum(nil)), err
}

// EachExtent visits a file's stored extents in order, holding no lock meanwhile.
func (t *Tree) EachExtent(number uint64, visit func(catalog.Extent) error) error {
	f, err := t.Inspect(number)
	if err != nil {
		return err
	}
	defer f.release()

	return f.EachExtents(func(extents []catalog.Extent) error {
		for _, e := range extents {
			if err := visit(e); err != nil {
				return err
			}
		}
		return nil
	})
}
