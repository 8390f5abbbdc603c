package browse

import (
	"bytes"
	"cmp"
	"context"
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// Version is what a path held from a point on. Its node is zero where it held nothing.
type Version struct {
	Point catalog.Point
	tree.Node
}

// Versions returns each content that a path has at the kept points, the oldest first.
func (b *Browser) Versions(ctx context.Context, name string) (versions []Version, err error) {
	v, err := b.look(ctx)
	if err != nil {
		return nil, err
	}
	defer v.Close()

	stays, err := v.staysAt(name)
	if err != nil {
		return nil, err
	}

	inodes := make([]uint64, len(v.points))
	for _, s := range stays {
		for i, end := v.pointsOf(s); i < end; i++ {
			inodes[i] = s.inode
		}
	}

	var last Version
	for i, point := range v.points {
		next := Version{Point: point}
		if inodes[i] != 0 {
			if next.Node, err = v.at(point.Through).Stat(inodes[i]); err != nil {
				return nil, err
			}
		}

		same, err := v.sameContent(last, next)
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return nil, err
		}
		if last = next; !same {
			versions = append(versions, next)
		}
	}

	if len(versions) == 0 && !slices.ContainsFunc(stays, stay.isPresent) {
		return nil, neverWas(name)
	}
	return versions, nil
}

func (v *view) sameContent(a, b Version) (bool, error) {
	if bytes.Equal(a.Encode(), b.Encode()) && a.Number == b.Number {
		return true, nil
	}
	return v.at(a.Point.Through).SameContent(a.Node, v.at(b.Point.Through), b.Node)
}
