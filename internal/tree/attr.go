package tree

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/localfs"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
)

// PermissionBits are the bits of a mode that chmod sets.
const PermissionBits = 0o7777

// Attrs are the attributes to set; nil leaves one as it is.
type Attrs struct {
	Mode, UID, GID     *uint32
	Size               *int64
	Accessed, Modified *time.Time
}

// SetAttrs changes an inode's attributes atomically.
func (t *Tree) SetAttrs(ctx context.Context, number uint64, attrs Attrs) (Node, error) {
	if attrs.Size != nil && (*attrs.Size < 0 || *attrs.Size > MaxFileSize) {
		return Node{}, syscall.EFBIG
	}

	// Earlier writes go first, or they would undo the new size and time.
	f := t.files.acquire(t, number)
	defer f.release()

	f.mu.Lock()
	defer f.mu.Unlock()

	if attrs.Size != nil && *attrs.Size == 0 {
		return f.empty(attrs)
	}
	if err := f.flush(ctx); err != nil {
		return Node{}, err
	}
	return f.setAttrs(attrs)
}

// empty truncates a file without storing its buffer first, so that it works even
// when the spool is full.
func (f *File) empty(attrs Attrs) (Node, error) {
	n, err := f.setAttrs(attrs)
	if err == nil {
		f.dropBuffer()
	}
	return n, err
}

func (f *File) setAttrs(attrs Attrs) (Node, error) {
	return f.change(func(u update, n *Node) error {
		if attrs.Size != nil {
			if err := f.tree.resize(u, n, *attrs.Size); err != nil {
				return err
			}
		}
		if attrs.Mode != nil {
			n.Mode = n.Type() | *attrs.Mode&PermissionBits
		}

		setIf(&n.UID, attrs.UID)
		setIf(&n.GID, attrs.GID)
		setIf(&n.Accessed, attrs.Accessed)
		setIf(&n.Modified, attrs.Modified)
		n.Changed = u.now
		return nil
	})
}

func setIf[T any](field, value *T) {
	if value != nil {
		*field = *value
	}
}

// SetMetadata gives an inode another's attributes, and some extended ones.
func (t *Tree) SetMetadata(ctx context.Context, number uint64, like catalog.Inode, xattrs []localfs.Xattr) error {
	for _, x := range xattrs {
		if err := t.SetXattr(number, x.Name, x.Value, XattrAny); err != nil {
			return fmt.Errorf("%w %q: %w", ErrXattrRefused, x.Name, err)
		}
	}

	attrs := Attrs{Mode: &like.Mode, UID: &like.UID, GID: &like.GID, Accessed: &like.Accessed, Modified: &like.Modified}
	if like.Mode&syscall.S_IFMT == syscall.S_IFREG {
		attrs.Size = &like.Size // it may end in a hole
	}

	_, err := t.SetAttrs(ctx, number, attrs)
	return err
}

// ErrXattrRefused is SetMetadata's failure at an extended attribute.
var ErrXattrRefused = errors.New("extended attribute")
