package tree

import (
	"github.com/fmsrfs/fmsrfs/internal/catalog"
)

// Cursor goes through a directory's names in order, beside some other list.
type Cursor struct {
	// Name is the next one; empty at the end, or after an error.
	Name string
	Err  error

	tree    *Tree
	dir     uint64
	entries []catalog.Entry
	more    bool
}

// Entries returns a cursor at a node's first name. Only a directory has any.
func (t *Tree) Entries(n Node) *Cursor {
	c := &Cursor{tree: t, dir: n.Number, more: n.IsDir()}
	c.fill()
	return c
}

// Take returns the inode and moves on if the cursor is at a name, and otherwise returns 0.
func (c *Cursor) Take(name string) (inode uint64) {
	if c.Name == name {
		inode, c.entries = c.entries[0].Inode, c.entries[1:]
		c.fill()
	}
	return inode
}

func (c *Cursor) fill() {
	if len(c.entries) == 0 && c.more {
		c.entries, c.Err = c.tree.ReadDir(c.dir, c.Name, entriesPerRead)
		c.more = len(c.entries) == entriesPerRead
	}

	if c.Name = ""; len(c.entries) > 0 && c.Err == nil {
		c.Name = c.entries[0].Name
	}
}
