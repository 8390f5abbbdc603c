package transfer

import (
	"context"
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/blob"
)

const (
	smallContent  = 128 << 10
	filesPerFetch = 64
	bytesPerFetch = 512 << 10
)

// isSmallAndNew reports whether a file can be one of a smallGroup.
func (g *getter) isSmallAndNew(t target) bool {
	_, listed := slices.BinarySearch(t.dir.listed, t.name)
	return t.IsRegular() && t.Links == 1 && t.Xattrs == 0 && t.Size > 0 && t.Size <= smallContent && !listed && !g.DryRun && !g.a.Gaps
}

// smallGroup gathers files of one directory. Their blobs mostly lie side by side, and so take one read.
type smallGroup struct {
	*getter
	dir     *pendingDir
	targets []target
	bytes   int64
}

func (s *smallGroup) add(ctx context.Context, t target) {
	if s.targets, s.bytes = append(s.targets, t), s.bytes+t.Size; len(s.targets) == filesPerFetch || s.bytes >= bytesPerFetch {
		s.send(ctx)
	}
}

func (s *smallGroup) send(ctx context.Context) {
	if targets := s.targets; len(targets) > 0 {
		later(ctx, s.small, s.dir, func() { s.getSmall(ctx, targets) })
	}
	s.targets, s.bytes = nil, 0
}

// getSmall leaves whatever is unusual, and every failure, to deliverFile.
func (g *getter) getSmall(ctx context.Context, targets []target) {
	var (
		plain []target
		ids   []blob.ID
	)
	for _, t := range targets {
		if id, found := g.files.OnlyBlob(t.Node); found {
			plain, ids = append(plain, t), append(ids, id)
		} else {
			g.deliverFile(ctx, t)
		}
	}

	g.files.Activity.Touch()
	_ = g.blobs.ReadEach(ctx, ids, func(i int, content []byte, err error) error { // run reports that the context has ended
		t := plain[i]

		switch {
		case ctx.Err() != nil:
		case err != nil:
			g.fail(t.source.String(), err)
		case int64(len(content)) < t.Size || g.writeSmall(t, content[:t.Size]) != nil:
			g.deliverFile(ctx, t)
		}
		return ctx.Err()
	})
}

func (g *getter) writeSmall(t target, content []byte) error {
	var refused []string

	err := t.dir.place(t.name, false, func(temporary string) (err error) {
		refused, err = t.dir.WriteFile(temporary, content, metadataOf(t.Node, nil))
		return err
	})
	if err == nil {
		g.noteRefused(t, refused)
		g.written.Add(t.Size)
		g.copied(t.Size)
	}
	return err
}
