// Package past shows a server as it was before somebody deleted or replaced its objects. An
// archive never gives a name a second content, so the first version of each is the true one,
// whatever lies over it.
package past

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/versioned"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

const (
	maxRemembered = 4096
	// Of one name, this many versions are tried for a signature.
	maxTries = 8
)

var errReadOnly = fmt.Errorf("%w: a view of the past cannot be changed", cloudio.ErrDenied)

// Rule says what a View shows.
type Rule struct {
	// Keys, if set, pass over versions that are damaged, or of an archive that had the place before.
	Keys *catalog.Keys
	// Shows, if set, judges each object. stored is zero on a server that knows no dates.
	Shows func(name string, stored time.Time) bool
	// Newest takes the last signed version that is shown, and not the first. It is for a Shows
	// that ends before any thief: two copies of a home can have written under one name.
	Newest bool
	// ShardSize, if set, passes over versions that are partial copies. It gives 0 for a shard that it does not know.
	ShardSize func(segment.ID) int64
}

// Until returns the Shows that ends the log at a commit.
func Until(head catalog.Position) func(string, time.Time) bool {
	return func(name string, _ time.Time) bool {
		if at, isCommit := catalog.ParseCommitName(name); isCommit {
			return at.Number <= head.Number && at.Compare(head) <= 0
		}

		laterClaim := strings.HasPrefix(name, catalog.ClaimDir) && name > catalog.ClaimName(head.Writer.Epoch)
		return !laterClaim && name != catalog.SignpostName
	}
}

// View is a read-only cloudio.Store.
type View struct {
	backend cloudio.Store
	rule    Rule
	undated atomic.Bool

	mu    sync.Mutex // guards found
	found map[string]versioned.Version
}

// Of returns a view of a backend. One that knows no versions shows its present.
func Of(backend cloudio.Store, rule Rule) *View {
	v := &View{backend: backend, rule: rule, found: make(map[string]versioned.Version)}
	_, dated := backend.(versioned.Dated)
	v.undated.Store(!dated)
	return v
}

// Versions implements a part of versioned.Dated, for any backend. It goes by no rule.
func (v *View) Versions(ctx context.Context, within string, visit func(versioned.Version) error) error {
	if !v.undated.Load() {
		err := v.backend.(versioned.Dated).Versions(ctx, within, visit)
		if !errors.Is(err, errors.ErrUnsupported) {
			return err
		}
		v.undated.Store(true)
	}

	if !versioned.IsDir(within) {
		return visit(versioned.Version{Name: within})
	}
	return v.backend.List(ctx, within, func(o cloudio.Object) error { return visit(versioned.Version{Name: o.Name, Size: o.Size}) })
}

// GetVersion implements the rest of versioned.Dated.
func (v *View) GetVersion(ctx context.Context, version versioned.Version, offset int64, buf []byte) (int, error) {
	if v.undated.Load() {
		return v.backend.Get(ctx, version.Name, offset, buf)
	}
	return v.backend.(versioned.Dated).GetVersion(ctx, version, offset, buf)
}

// First returns the version that the view shows under a name.
func (v *View) First(ctx context.Context, name string) (versioned.Version, error) {
	v.mu.Lock()
	first, known := v.found[name]
	v.mu.Unlock()
	if known {
		return first, nil
	}

	all, err := versioned.Of(ctx, v, name)
	if err != nil {
		return first, err
	}
	if all = v.shown(all); len(all) == 0 {
		return first, &cloudio.Error{Op: "get", Place: name, Kind: cloudio.ErrMissing, Cause: errors.New("no version of it is left")}
	}
	if first, err = v.firstSigned(ctx, all); err != nil {
		return first, err
	}

	v.mu.Lock()
	defer v.mu.Unlock()
	if len(v.found) >= maxRemembered {
		clear(v.found)
	}
	v.found[name] = first
	return first, nil
}

func (v *View) shown(all []versioned.Version) []versioned.Version {
	return slices.DeleteFunc(all, func(version versioned.Version) bool {
		return version.Marker || (v.rule.Shows != nil && !v.rule.Shows(version.Name, version.Stored))
	})
}

func (v *View) firstWhole(all []versioned.Version) versioned.Version {
	id, isShard := segment.ParseShardName(all[0].Name)
	if !isShard || len(all) == 1 || v.rule.ShardSize == nil {
		return all[0]
	}

	size := v.rule.ShardSize(id)
	return all[max(slices.IndexFunc(all, func(version versioned.Version) bool { return version.Size == size }), 0)]
}

func (v *View) firstSigned(ctx context.Context, all []versioned.Version) (versioned.Version, error) {
	if _, isShard := segment.ParseShardName(all[0].Name); isShard || len(all) == 1 || v.rule.Keys == nil {
		return v.firstWhole(all), nil
	}

	if v.rule.Newest {
		slices.Reverse(all)
	}
	for _, version := range all[:min(len(all), maxTries)] {
		data := make([]byte, min(version.Size, catalog.MaxObjectSize))
		n, err := v.GetVersion(ctx, version, 0, data)
		if err == nil && v.rule.Keys.Signed(catalog.Object{Name: version.Name, Data: data[:n]}) {
			return version, nil
		} else if err != nil && !catalog.IsBad(err) {
			return version, err
		}
	}
	return all[0], nil
}

// Get implements cloudio.Store.
func (v *View) Get(ctx context.Context, name string, offset int64, buf []byte) (int, error) {
	first, err := v.First(ctx, name)
	if err != nil {
		return 0, err
	}
	return v.GetVersion(ctx, first, offset, buf)
}

// List implements cloudio.Store.
func (v *View) List(ctx context.Context, dir string, visit func(cloudio.Object) error) error {
	return v.EachFirst(ctx, dir, func(first versioned.Version) error { return visit(cloudio.Object{Name: first.Name, Size: first.Size}) })
}

// EachFirst visits the oldest version of each name under dir.
func (v *View) EachFirst(ctx context.Context, dir string, visit func(versioned.Version) error) error {
	return versioned.ByName(ctx, v, dir, func(all []versioned.Version) error {
		if all = v.shown(all); len(all) > 0 {
			return visit(v.firstWhole(all))
		}
		return nil
	})
}

// Create implements cloudio.Store.
func (*View) Create(context.Context) error { return errReadOnly }

// Put implements cloudio.Store.
func (*View) Put(context.Context, string, []byte) error { return errReadOnly }

// Delete implements cloudio.Store.
func (*View) Delete(context.Context, string) error { return errReadOnly }

// Close implements cloudio.Store.
func (v *View) Close() error { return v.backend.Close() }

// Hides reports whether a backend keeps something under a name, or a directory, that was
// deleted or replaced. It is false in doubt.
func Hides(ctx context.Context, backend cloudio.Store, within string) bool {
	errFound := errors.New("found")
	dated, ok := backend.(versioned.Dated)

	return ok && errors.Is(dated.Versions(ctx, within, func(v versioned.Version) error {
		if v.Marker || v.Latest {
			return nil
		}
		return errFound
	}), errFound)
}
