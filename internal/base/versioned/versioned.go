// Package versioned is what some Stores know beyond the present: when each object arrived,
// what its name held before, and how long it cannot be deleted.
package versioned

import (
	"context"
	"slices"
	"time"
)

// Version is one content that a name has had, or a marker that hides the earlier ones.
type Version struct {
	Name string
	ID   string // empty where a name has only one
	Size int64
	// Stored is by the server's clock.
	Stored         time.Time
	Marker, Latest bool
}

// Dated is a Store that tells when its objects arrived.
type Dated interface {
	// Versions visits all of one name, or under a directory as in List. It fails with
	// errors.ErrUnsupported if this server turns out not to know them.
	Versions(ctx context.Context, within string, visit func(Version) error) error
	// GetVersion is Get for one of them.
	GetVersion(ctx context.Context, v Version, offset int64, buf []byte) (int, error)
}

// Bucket is a Dated Store that may keep what is deleted, and lock it.
type Bucket interface {
	Dated
	// KeepsVersions reports whether any answer so far has shown that.
	KeepsVersions() bool
	// DeleteVersion removes one for good. It is denied while that is locked.
	DeleteVersion(context.Context, Version) error
	// CreateLockable is Create for a bucket that can lock.
	CreateLockable(context.Context) error
	// PutLocked is Put, or with exclusive PutNew, of an object that nobody can delete until then.
	PutLocked(ctx context.Context, name string, data []byte, exclusive bool, until time.Time) error
	// Lock makes a version's lock last until then at least.
	Lock(ctx context.Context, v Version, until time.Time) error
}

// IsDir tells the two kinds of argument to Versions apart.
func IsDir(within string) bool { return within == "" || within[len(within)-1] == '/' }

// Lister is the first half of Dated.
type Lister interface {
	Versions(ctx context.Context, within string, visit func(Version) error) error
}

// Of returns the versions of one name, the oldest first.
func Of(ctx context.Context, store Lister, name string) (all []Version, err error) {
	err = store.Versions(ctx, name, func(v Version) error {
		all = insert(all, v)
		return nil
	})
	return all, err
}

// ByName visits each name with its versions, the oldest first. One that the server does not
// list in one run is visited for each.
func ByName(ctx context.Context, store Lister, within string, visit func([]Version) error) error {
	var run []Version

	err := store.Versions(ctx, within, func(v Version) (err error) {
		if len(run) > 0 && run[0].Name != v.Name {
			err, run = visit(run), nil
		}
		run = insert(run, v)
		return err
	})
	if err != nil || len(run) == 0 {
		return err
	}
	return visit(run)
}

// insert keeps the oldest and the newest, however many a thief has piled up between them.
func insert(all []Version, v Version) []Version {
	const most = 1000

	// Servers list the newest first, which settles equal times.
	at, _ := slices.BinarySearchFunc(all, v, func(a, b Version) int { return a.Stored.Compare(b.Stored) })
	if all = slices.Insert(all, at, v); len(all) > most {
		return slices.Delete(all, most-1, most)
	}
	return all
}

// Visible reports whether a name with these versions can be read without naming one.
func Visible(all []Version) bool {
	return slices.ContainsFunc(all, func(v Version) bool { return v.Latest && !v.Marker })
}
