package transfer

import (
	"context"
	"syscall"

	"github.com/fmsrfs/fmsrfs/internal/base/localfs"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

func (g *getter) getLinked(ctx context.Context, t target) error {
	first, seen := g.links[t.Number]
	if !seen {
		err := g.getFile(ctx, t)
		if err == nil {
			g.links[t.Number] = t
		}
		return err
	}

	if t.has != nil && first.dir.Dir != nil {
		if info, err := first.dir.Lstat(first.name); err == nil && info.ID == t.has.ID {
			g.unchanged(0)
			return nil
		}
	}

	// Where the link cannot be made, a second copy is the next best thing.
	err := g.replace(ctx, t, 0, func(temporary string) error { return t.dir.Link(first.dir.Dir, first.name, temporary) })
	if err != nil {
		return g.getFile(ctx, t)
	}
	return nil
}

// getFile writes anything but a directory, unless it is there already.
func (g *getter) getFile(ctx context.Context, t target) error {
	if t.has != nil && g.isRight(ctx, t) {
		if g.unchanged(t.Stored); g.DryRun {
			return nil
		}
		return g.setMetadata(t, t.dir.Dir, t.name)
	}

	return g.replace(ctx, t, t.Stored, func(temporary string) (err error) {
		switch t.Type() {
		case syscall.S_IFREG:
			err = g.getContent(ctx, t, temporary)
		case syscall.S_IFLNK:
			err = t.dir.Symlink(t.Target, temporary)
		default:
			err = t.dir.MakeNode(temporary, t.Type(), t.Device)
		}
		if err != nil {
			return err
		}

		made := t
		made.has = nil
		return g.setMetadata(made, t.dir.Dir, temporary)
	})
}

// isRight goes by the content, since two versions of a file can share their size and time.
func (g *getter) isRight(ctx context.Context, t target) bool {
	has := *t.has
	sameTime := has.Modified.Equal(t.Modified)

	switch {
	case has.Type() != t.Type() || has.Device != t.Device:
		return false
	case has.Links > uint64(t.Links) && (!sameTime || has.Mode != t.Mode || has.UID != t.UID || has.GID != t.GID):
		return false // new metadata would change its other names too
	case has.Links > 1 && !g.claim(has.ID, t.Number):
		return false
	case t.Type() == syscall.S_IFLNK:
		target, err := t.dir.Readlink(t.name)
		return err == nil && target == t.Target
	case !t.IsRegular():
		return true
	case has.Size != t.Size:
		return false
	case !g.Checksum && (g.copies.has(t.Node, has) || g.sources.has(t.Node, has)):
		return true
	}

	settled := has.Settle()
	same := verification{blobs: g.blobs, files: g.files, fetch: sameTime}.same(ctx, t.Node, t.dir.Dir, t.name, has)
	if same && settled {
		g.copies.add(t.Node, has)
	}
	return same
}

// replace gives a name to what build makes.
func (g *getter) replace(ctx context.Context, t target, bytes int64, build func(temporary string) error) error {
	if g.DryRun {
		g.plan("copy", t.source.String())
		g.copied(bytes)
		return nil
	}

	err := t.dir.place(t.name, t.has != nil, func(temporary string) error {
		if err := build(temporary); err != nil || t.has == nil || !t.has.IsDir() {
			return err
		}
		return g.displace(ctx, t)
	})
	if err == nil {
		g.copied(bytes)
	}
	return err
}

func (g *getter) setMetadata(t target, dir *localfs.Dir, name string) error {
	xattrs, err := g.files.AllXattrs(t.Node)
	if err == nil {
		g.noteRefused(t, dir.SetMetadata(name, metadataOf(t.Node, xattrs), t.has))
	}
	return err
}

func metadataOf(n tree.Node, xattrs []localfs.Xattr) localfs.Metadata {
	return localfs.Metadata{Mode: n.Mode, UID: n.UID, GID: n.GID, Accessed: n.Accessed, Modified: n.Modified, Xattrs: xattrs}
}

func (g *getter) noteRefused(t target, refused []string) {
	for _, what := range refused {
		g.count(func(*Result) {
			r := g.refused[what]
			if r.files++; r.example == "" {
				r.example = t.source.String()
			}
			g.refused[what] = r
		})
	}
}

// claim is false if a local file stands for another inode already, whose names must stay apart.
func (g *getter) claim(id localfs.FileID, inode uint64) bool {
	g.mu.Lock()
	defer g.mu.Unlock()

	if g.claims[id] == 0 {
		g.claims[id] = inode
	}
	return g.claims[id] == inode
}
