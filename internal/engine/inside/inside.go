// Package inside shows package fs the inside of an archive. Both packages are
// public, so whatever one exported to the other would be a promise to everyone.
package inside

import (
	"context"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// Point is archive.Point.
type Point struct {
	Commit   uint64
	Time     time.Time
	Snapshot string
}

// Parts is what a mount needs of an archive.
type Parts struct {
	Home string
	// Places are the home and the servers that are local directories.
	Places []string
	Logger logrus.FieldLogger
	// Snapshots returns them all, without asking any server.
	Snapshots func() ([]local.NamedPoint, error)
	TreeOf    func(catalog.Point) *tree.Tree
	// Idle has the checker do what is due, as if some more time had passed without the user.
	Idle func(ctx context.Context, later time.Duration) error
	// TreeAt returns the files as of a point.
	TreeAt func(context.Context, Point) (*tree.Tree, error)
}

// Door is the archive's way in. Embedded under an unexported name, it
// gives the archive a method that only this package can call.
type Door func() Parts

func (e Door) inside() Parts { return e() }

// Archive is whatever embeds an Door.
type Archive interface{ inside() Parts }

// Of returns the inside of an archive.
func Of(a Archive) Parts { return a.inside() }
