package setup

import (
	"context"
	"fmt"
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/base/versioned"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/health"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/servers/past"
)

// refuseHiddenCommits fails if a bucket hides a commit after the head. gc never deletes such a one,
// and would take what it names for garbage.
func (r *recovery) refuseHiddenCommits(ctx context.Context) error {
	newest := r.newest

	for _, server := range r.Pool.Members() {
		if r.options.Force || !server.KeepsVersions() {
			continue
		}

		// A key that may not list versions cannot delete them either.
		_ = server.Versions(ctx, catalog.LogDir, func(all []versioned.Version) error {
			at, ok := catalog.ParseCommitName(all[0].Name)
			hidden := !versioned.Visible(all) && slices.ContainsFunc(all, func(v versioned.Version) bool { return !v.Marker })
			if ok && hidden && at.Compare(newest) > 0 {
				newest = at
			}
			return nil
		})
	}

	// A writer may have gone on and collected, since the head was found.
	if newest != r.newest {
		if again, _, err := r.Log.Newest(ctx); err != nil || again.Position().Compare(newest) < 0 {
			return fmt.Errorf("the servers offer commit %d, but somebody has deleted commit %d, which a bucket still keeps: read that with "+
				"`recover --at %d` into a new home, or give it up with `fmsrfs recover --force`", r.newest.Number, newest.Number, newest.Number)
		}
	}
	return nil
}

// warnOfTheft is for a former writer whose last state the archive no longer has.
func (r *recovery) warnOfTheft(index *local.Index) {
	own := r.own
	if !r.pins() && own.wholeIndex && !own.follower && own.head.Number < r.head.Number && !hasPoint(index, own.head.Number) {
		r.warnings = append(r.warnings, fmt.Sprintf("another home's gc has expired commit %d, which was this home's last; %s", own.head.Number, health.IfStolen(own.head.Number)))
	}
}

// hidesSomething reports whether a bucket among the given servers keeps a deleted or replaced catalog.
func (r *recovery) hidesSomething(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()

	return slices.ContainsFunc(r.asked, func(c *candidate) bool {
		return c.connection != nil && slices.ContainsFunc([]string{catalog.DescriptorName, catalog.LogDir, catalog.KeyDir}, func(within string) bool {
			return past.Hides(ctx, c.connection.Backend, within)
		})
	})
}
