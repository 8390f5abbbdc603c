package transfer

import (
	"cmp"
	"context"
	"errors"

	"golang.org/x/sync/errgroup"

	"github.com/fmsrfs/fmsrfs/internal/base/localfs"
	"github.com/fmsrfs/fmsrfs/internal/blobstore"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// parallelRuns is how many runs of blobs are fetched at once, for all files together.
const parallelRuns = 12

func (g *getter) getContent(ctx context.Context, t target, name string) error {
	file, err := g.files.Open(t.Number)
	if err != nil {
		return err
	}
	defer file.Close(ctx)

	local, err := t.dir.Create(name)
	if err != nil {
		return err
	}
	if err = g.copyExtents(ctx, file, t, local); err == nil {
		err = local.Finish(t.Size)
	}
	if err == nil && t.after != nil {
		<-t.after
		err = ctx.Err() // the previous file may have ended unfinished
	}
	return errors.Join(err, local.Close())
}

// copyExtents fetches runs side by side, and writes them in order.
func (g *getter) copyExtents(ctx context.Context, file *tree.File, t target, local *localfs.Writer) error {
	group, ctx := errgroup.WithContext(ctx)

	written := make(chan struct{})
	close(written)

	err := file.EachExtents(func(extents []catalog.Extent) error {
		for len(extents) > 0 {
			next := run{extents: leadingRun(extents), after: written, written: make(chan struct{})}
			extents, written = extents[len(next.extents):], next.written

			select {
			case g.runs <- struct{}{}:
			case <-ctx.Done():
				return ctx.Err()
			}
			fetch := func() error {
				defer func() { <-g.runs }()
				return g.copyRun(ctx, next, local)
			}

			// A goroutine costs more than a small file does.
			if t.Size >= largeFile {
				group.Go(fetch)
			} else if err := fetch(); err != nil {
				return err
			}
		}
		return nil
	})

	if t.allBegun != nil {
		t.allBegun()
	}
	return cmp.Or(group.Wait(), err)
}

// run is neighbouring extents of a file.
type run struct {
	extents []catalog.Extent
	after   <-chan struct{} // the previous run's written
	written chan struct{}
}

// leadingRun counts holes too, since a run lies in memory as it does in the file.
func leadingRun(extents []catalog.Extent) []catalog.Extent {
	for i, e := range extents {
		if e.Start-extents[0].Start >= blobstore.RunSize {
			return extents[:i]
		}
	}
	return extents
}

func (g *getter) copyRun(ctx context.Context, r run, local *localfs.Writer) error {
	start := r.extents[0].Start

	piece := localfs.NewPiece(start, r.extents[len(r.extents)-1].End)
	defer piece.Release()

	g.files.Activity.Touch()
	if err := g.blobs.ReadExtents(ctx, r.extents, piece.Range); err != nil {
		return err
	}

	select {
	case <-r.after:
	case <-ctx.Done():
		return ctx.Err()
	}

	for i, e := range r.extents {
		if i > 0 && r.extents[i-1].End < e.Start {
			start = e.Start
		}
		if i+1 < len(r.extents) && r.extents[i+1].Start == e.End {
			continue
		}

		if err := local.Write(piece, start, e.End); err != nil {
			return err
		}
		g.written.Add(e.End - start)
	}

	close(r.written)
	return nil
}
