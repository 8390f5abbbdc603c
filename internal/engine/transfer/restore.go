package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"strings"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// Restore is archive.Restore, from a past tree.
func (a *Copier) Restore(ctx context.Context, past *tree.Tree, src, dest string) (Result, error) {
	n, err := past.Find(src)
	if err != nil {
		return Result{}, err
	}

	r := &restorer{arrival: arrival{newTransfer(a, "restore")}, past: past, links: make(map[uint64]uint64)}
	name, err := r.makeParents(dest, n.IsDir())
	if err != nil {
		return Result{}, err
	}
	if err := r.restore(ctx, strings.Join(tree.Split(src), "/"), n, name); err != nil {
		return Result{}, err
	}
	return r.finish(ctx)
}

// restorer is a Restore under way.
type restorer struct {
	arrival
	past  *tree.Tree
	links map[uint64]uint64 // the copies of inodes with several names
}

func (r *restorer) restore(ctx context.Context, source string, n tree.Node, name tree.Name) error {
	spec := tree.Spec{Mode: n.Mode, UID: n.UID, GID: n.GID, Device: n.Device, Target: n.Target}

	if n.IsDir() {
		return r.judge(source, r.restoreDir(ctx, source, n, name, spec))
	}
	if copied, seen := r.links[n.Number]; seen {
		return r.judge(source, r.name(copied, name))
	}

	copied, err := r.place(name, spec, func(number uint64) error {
		if n.Stored > 0 {
			if err := r.shareContent(ctx, n, number); err != nil {
				return err
			}
		}
		return r.copyMetadata(ctx, n, number)
	})
	if err == nil && n.Links > 1 {
		r.links[n.Number] = copied
	}
	return r.judge(source, err)
}

func (r *restorer) restoreDir(ctx context.Context, source string, n tree.Node, name tree.Name, spec tree.Spec) error {
	dir, err := r.directory(name, spec)
	if err != nil {
		return err
	}
	defer r.touched(name, dir)

	err = r.past.EachEntry(n.Number, func(entry catalog.Entry) error {
		child, err := r.past.Stat(entry.Inode)
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		return r.restore(ctx, path.Join(source, entry.Name), child, tree.Name{Dir: dir, Name: entry.Name})
	})
	if err != nil {
		return err
	}
	return r.copyMetadata(ctx, n, dir)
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
	r.advance(ctx, n.Stored)
	return errors.Join(err, from.Close(ctx), to.Close(ctx))
}

func (r *restorer) copyMetadata(ctx context.Context, n tree.Node, number uint64) error {
	xattrs, err := xattrsOf(r.past, n)
	if err != nil {
		return fmt.Errorf("extended attributes: %w", err)
	}
	return r.setMetadata(ctx, number, n.Inode, xattrs)
}
