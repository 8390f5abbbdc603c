// Package tree is the filesystem: inodes, names, attributes and open files, as
// rows of the catalog. Its errors are errnos, as ext4 gives them. It checks no
// permissions, and knows neither FUSE nor servers.
package tree

import (
	"errors"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/blobstore"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
)

// Root is the inode number of the top directory.
const Root = 1

// The limits of the filesystem.
const (
	MaxName     = 255
	MaxTarget   = 4095
	MaxLinks    = 65000
	MaxFileSize = 1 << 60
)

// Tree is the live namespace, or a past one. It is safe for concurrent use.
type Tree struct {
	*shared
	// fixed shows the rows of a tree that does not change; nil for the live one.
	fixed func(read func(local.Rows) error) error
	files *openFiles
}

// shared is what the live tree and the past ones have in common.
type shared struct {
	spool   *local.Spool
	content *blobstore.Store
	// gaps means that parts of the catalog were lost, so a file may lack extents.
	gaps bool

	dirty    atomic.Int64 // bytes in the write buffers of all files
	spare    atomic.Pointer[spare]
	unheard  atomic.Pointer[error]
	Activity Activity

	watching sync.Mutex // guards watchers
	watchers map[*Watcher]struct{}
}

// New returns the live tree.
func New(spool *local.Spool, blobs *blobstore.Store, gaps bool) *Tree {
	s := &shared{spool: spool, content: blobs, gaps: gaps, watchers: make(map[*Watcher]struct{})}
	s.spare.Store(new(spare))
	s.Activity.Touch()
	return &Tree{shared: s, files: newOpenFiles()}
}

// At returns the read-only tree as it was after a commit.
func (t *Tree) At(p catalog.Point) *Tree {
	return t.showing(func(read func(local.Rows) error) error { return t.spool.ViewAt(p, read) })
}

// In returns the read-only tree of a frozen catalog, after a batch or at local.Present.
func (t *Tree) In(f *local.Frozen, batch uint64) *Tree {
	return t.showing(func(read func(local.Rows) error) error { return f.ViewAt(batch, read) })
}

func (t *Tree) showing(view func(func(local.Rows) error) error) *Tree {
	return &Tree{shared: t.shared, fixed: view, files: newOpenFiles()}
}

// RootRows returns the rows of an empty tree.
func RootRows(uid, gid uint32, now time.Time) []catalog.Change {
	root := catalog.Inode{
		Mode: syscall.S_IFDIR | 0o755, UID: uid, GID: gid, Links: 2, Parent: Root,
		Accessed: now, Modified: now, Changed: now,
	}
	return []catalog.Change{
		{Key: catalog.Key(catalog.InodePrefix, Root), Value: root.Encode()},
		{Key: catalog.LastInodeKey, Value: catalog.EncodeNumber(Root)},
	}
}

// Node is an inode with its number.
type Node struct {
	Number uint64
	catalog.Inode
}

// Type returns the S_IFMT bits of the mode.
func (n Node) Type() uint32 { return n.Mode & syscall.S_IFMT }

// IsDir reports whether the node is a directory.
func (n Node) IsDir() bool { return n.Type() == syscall.S_IFDIR }

// IsRegular reports whether the node is a regular file.
func (n Node) IsRegular() bool { return n.Type() == syscall.S_IFREG }

func (t *Tree) view(read func(local.Rows) error) error {
	if t.fixed != nil {
		return t.fixed(read)
	}
	return t.spool.View(read)
}

// Writable fails with EROFS for a past tree or a read-only home.
func (t *Tree) Writable() error {
	if t.fixed != nil {
		return syscall.EROFS
	}
	return t.spool.Refusal()
}

// update is an atomic change of the tree, at one moment.
type update struct {
	*local.Update
	now time.Time
}

func (t *Tree) update(change func(update) error) error {
	if t.fixed != nil {
		return syscall.EROFS
	}

	t.Activity.Touch()
	return t.spool.Update(func(u *local.Update) error { return change(update{u, time.Now()}) })
}

func (u update) put(n Node) { u.Set(catalog.Key(catalog.InodePrefix, n.Number), n.Encode()) }

// node fails with ESTALE for an inode that has gone, which makes the kernel look
// the path up again.
func node(rows local.Rows, number uint64) (Node, error) {
	inode, err := rows.Inode(number)
	if errors.Is(err, local.ErrNoRow) {
		err = syscall.ESTALE
	}
	return Node{Number: number, Inode: inode}, err
}

// Stat returns an inode, with the writes that are still in its buffer.
func (t *Tree) Stat(number uint64) (n Node, err error) {
	// In this order: a flush sets the inode before it clears the buffer's state.
	unflushed := t.files.unflushed(number)

	n, err = t.Stored(number)
	if unflushed != nil {
		unflushed.applyTo(&n)
	}
	return n, err
}

// Stored is Stat without those writes, and so describes the file's extents.
func (t *Tree) Stored(number uint64) (n Node, err error) {
	err = t.view(func(rows local.Rows) (err error) {
		n, err = node(rows, number)
		return err
	})
	return n, err
}

// Lookup returns the inode that a name in a directory leads to.
func (t *Tree) Lookup(dir uint64, name string) (n Node, err error) {
	err = t.view(func(rows local.Rows) (err error) {
		n, err = child(rows, dir, name)

		// Inside the view, or a flush and a close could come between the two.
		if unflushed := t.files.unflushed(n.Number); unflushed != nil {
			unflushed.applyTo(&n)
		}
		return err
	})
	return n, err
}

func child(rows local.Rows, dir uint64, name string) (Node, error) {
	if len(name) > MaxName {
		return Node{}, syscall.ENAMETOOLONG
	}

	entry, err := rows.Entry(dir, name)
	if errors.Is(err, local.ErrNoRow) {
		return Node{}, syscall.ENOENT
	} else if err != nil {
		return Node{}, err
	}
	return node(rows, entry.Inode)
}

// ReadDir returns up to limit names that sort after the given one.
func (t *Tree) ReadDir(dir uint64, after string, limit int) (entries []catalog.Entry, err error) {
	err = t.view(func(rows local.Rows) error {
		return rows.Entries(dir, after, func(entry catalog.Entry) error {
			if entries = append(entries, entry); len(entries) == limit {
				return local.ErrStop
			}
			return nil
		})
	})
	return entries, err
}

// Buffered returns about how many written bytes have not reached the spool yet.
func (t *Tree) Buffered() int64 { return t.dirty.Load() }

// Inodes returns how many inode numbers have been given out.
func (t *Tree) Inodes() (n uint64, err error) {
	err = t.view(func(rows local.Rows) (err error) {
		n, err = rows.Number(catalog.LastInodeKey)
		return err
	})
	return n, err
}
