package tree

import (
	"errors"
	"syscall"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
)

// extentsPerStep bounds one update, however large or fragmented the file is.
const extentsPerStep = 4096

// extentsIn returns up to limit extents that overlap a range.
func extentsIn(rows local.Rows, file uint64, start, end int64, limit int) (extents []catalog.Extent, err error) {
	err = rows.Extents(file, start, func(e catalog.Extent) error {
		if e.Start >= end {
			return local.ErrStop
		}
		if extents = append(extents, e); e.End >= end || len(extents) == limit {
			return local.ErrStop
		}
		return nil
	})
	return extents, err
}

func (u update) addExtent(n *Node, e catalog.Extent) {
	if e.Start < e.End {
		u.Set(catalog.ExtentKey(n.Number, e.End), e.Encode())
		n.Stored += e.End - e.Start
		n.Sum += e.Checksum()
	}
}

// punch makes a hole from start towards end, and returns how far it got.
func (u update) punch(n *Node, start, end int64) (reached int64, err error) {
	if n.Stored == 0 || (start >= n.Size && !n.Excess) {
		return end, nil
	}

	extents, err := extentsIn(u.Rows, n.Number, start, end, extentsPerStep)
	if len(extents) == extentsPerStep {
		end = min(end, extents[len(extents)-1].End)
	}

	for _, e := range extents {
		u.Remove(catalog.ExtentKey(n.Number, e.End))
		n.Stored -= e.End - e.Start
		n.Sum -= e.Checksum()

		u.addExtent(n, e.Clip(e.Start, start))
		u.addExtent(n, e.Clip(end, e.End))
	}
	return end, err
}

// resize takes effect at once. What lies beyond the new size may take more steps
// to remove.
func (t *Tree) resize(u update, n *Node, size int64) error {
	if n.IsDir() {
		return syscall.EISDIR
	} else if !n.IsRegular() {
		return syscall.EINVAL
	}

	reached, err := u.punch(n, size, MaxFileSize)
	n.Size, n.Modified = size, u.now

	if n.Excess = reached < MaxFileSize; n.Excess {
		t.orphan(u, *n)
	}
	return err
}

// trimStep removes some of the extents beyond the size.
func (t *Tree) trimStep(u update, n *Node) error {
	reached, err := u.punch(n, n.Size, MaxFileSize)

	if n.Excess = reached < MaxFileSize; !n.Excess && n.Links > 0 {
		u.Remove(catalog.Key(catalog.OrphanPrefix, n.Number))
	}
	u.put(*n)
	return err
}

var errExcess = errors.New("extents beyond the size are in the way")

// change edits the file's inode. Extents beyond the size are removed before it,
// so that growing cannot bring them back, and again after it.
func (f *File) change(edit func(update, *Node) error) (n Node, err error) {
	attempt := func(u update) (err error) {
		if n, err = node(u.Rows, f.number); err != nil {
			return err
		}
		if n.Excess {
			return errExcess
		}

		if err := edit(u, &n); err != nil {
			return err
		}
		u.put(n)
		return nil
	}

	for err = f.tree.update(attempt); errors.Is(err, errExcess); err = f.tree.update(attempt) {
		if err := f.tree.reclaim(f.number); err != nil {
			return n, err
		}
	}

	if err == nil && n.Excess {
		_ = f.tree.reclaim(f.number) // the change is made; the next one or the next start goes on
	}
	return n, err
}
