// Package bridge shows package fs the inside of an archive. Both packages are
// public, so whatever one exported to the other would be a promise to everyone.
package bridge

import (
	"context"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// Point is archive.Point.
type Point struct {
	Commit uint64
	Time   time.Time
}

// Inside is what a mount needs of an archive.
type Inside struct {
	Home string
	// Places are the home and the servers that are local directories.
	Places []string
	Logger logrus.FieldLogger
	// TreeAt returns the files as of a point.
	TreeAt func(context.Context, Point) (*tree.Tree, error)
}

// End is the archive's end of the bridge. Embedded under an unexported name, it
// gives the archive a method that only this package can call.
type End func() Inside

func (e End) inside() Inside { return e() }

// Archive is whatever embeds an End.
type Archive interface{ inside() Inside }

// Cross returns the inside of an archive.
func Cross(a Archive) Inside { return a.inside() }
