package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"

	"github.com/fmsrfs/fmsrfs/internal/base/localfs"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// Restore is archive.Restore, from a past tree.
func (a *Copier) Restore(ctx context.Context, past *tree.Tree, src, dest string, o Options, finish Finish) (Result, error) {
	n, err := past.Find(src)
	if err != nil {
		return Result{}, err
	}

	r := &restorer{arrival: newArrival(a, o), past: past, links: make(map[uint64]uint64)}
	at, err := r.destination(dest, path.Base(src), n.IsDir())
	if err != nil {
		return Result{}, err
	}

	defer r.watch(ctx, "restore", r.moved.Load)()
	if err := r.restore(ctx, tree.TrailFrom(src), n, at); err != nil {
		return Result{}, err
	}
	return r.finish(ctx, finish)
}

// restorer is a Restore under way.
type restorer struct {
	arrival
	past  *tree.Tree
	links map[uint64]uint64 // the copies of inodes with several names
}

// restore lists a file's own trouble, and returns what must end the transfer.
func (r *restorer) restore(ctx context.Context, source *tree.Trail, n tree.Node, at slot) error {
	xattrs, err := r.past.AllXattrs(n)
	if err != nil {
		return fmt.Errorf("extended attributes: %w", err)
	}

	copied, seen := r.links[n.Number]
	switch {
	case n.IsDir():
		err = r.restoreDir(ctx, source, n, at, xattrs)
	case seen:
		err = r.link(ctx, copied, at)
	default:
		if copied, err = r.restoreFile(ctx, n, at, xattrs); err == nil && n.Links > 1 {
			r.links[n.Number] = copied
		}
	}

	if isOfFile(err) {
		r.fail(source.String(), err)
		return nil
	}
	return err
}

func specOf(n tree.Node) tree.Spec {
	return tree.Spec{Mode: n.Mode, UID: n.UID, GID: n.GID, Device: n.Device, Target: n.Target}
}

func (r *restorer) restoreFile(ctx context.Context, n tree.Node, at slot, xattrs []localfs.Xattr) (uint64, error) {
	// A file that cannot be compared, or has got other names, is replaced.
	same, err := r.a.Tree.SameContent(at.old, r.past, n)
	if err == nil && same && (at.old.Links == 1 || at.old.Number == n.Number) && r.mayMatch(at.old, n.Inode, xattrs) && r.isSound(at.old) {
		r.unchanged(n.Stored)
		return at.old.Number, r.matchMetadata(ctx, at, at.old.Number, n.Inode, xattrs)
	}
	if r.DryRun {
		return 0, r.name(ctx, 0, at, n.Stored)
	}

	made, err := r.place(ctx, at, specOf(n), func(number uint64) error {
		if n.Stored > 0 {
			if err := r.shareContent(ctx, n, number); err != nil {
				return err
			}
		}
		return r.setMetadata(ctx, number, n.Inode, xattrs)
	})
	return made.Number, err
}

func (r *restorer) restoreDir(ctx context.Context, source *tree.Trail, n tree.Node, at slot, xattrs []localfs.Xattr) error {
	dir, err := r.directory(at, specOf(n))
	if err != nil {
		return err
	}

	err = r.past.EachEntry(n.Number, func(entry catalog.Entry) error {
		child, err := r.past.Stat(entry.Inode)
		if err = cmp.Or(err, ctx.Err()); err != nil || r.excludes(source.To(entry.Name), child.IsDir()) {
			return err
		}

		to := slot{Name: tree.Name{Dir: dir, Name: entry.Name}, trail: at.trail.To(entry.Name)}
		if to.old, err = r.occupant(to.Name); err != nil {
			return err
		}
		return r.restore(ctx, source.To(entry.Name), child, to)
	})
	if err != nil {
		return err
	}
	return r.matchMetadata(ctx, at, dir, n.Inode, xattrs)
}

func (r *restorer) shareContent(ctx context.Context, n tree.Node, number uint64) error {
	from, err := r.past.Open(n.Number)
	if err != nil {
		return err
	}
	to, err := r.a.Tree.Open(number)
	if err != nil {
		return errors.Join(err, from.Close(ctx))
	}

	if err = from.EachExtents(to.Share); errors.Is(err, segment.ErrLost) {
		err = ofFile(err)
	}
	r.moved.Add(n.Stored)
	return errors.Join(err, from.Close(ctx), to.Close(ctx))
}
