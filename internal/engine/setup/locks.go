package setup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
	"github.com/fmsrfs/fmsrfs/internal/engine/locks"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/local"
)

func locksOf(settings []config.Server) (all []time.Duration) {
	for _, setting := range settings {
		all = append(all, setting.Lock)
	}
	return all
}

// inheritGroups gives a new writer the groups and capacities that the former one had.
func (r *recovery) inheritGroups(index *local.Index) {
	snapshot := index.Snapshot()
	defer snapshot.Close()

	for i, noted := range commit.NotedGroups(snapshot.Rows(), len(r.settings.Servers)) {
		if s := &r.settings.Servers[i]; s.URL != "" && (!r.keepsSettings() || r.takesOver()) {
			s.Group, s.Capacity = cmp.Or(s.Group, noted.Group), cmp.Or(s.Capacity, noted.Capacity)

			if noted.Group != "" && s.Group != noted.Group {
				r.warnings = append(r.warnings, fmt.Sprintf("the last writer had server %d in the group %q, and this home's %s has it in %q; correct that if it is out of date",
					i+1, noted.Group, config.FileName, s.Group))
			}
		}
	}
}

// inheritLocks gives a new writer the locks that the former one had, so that its claim has
// them too. The former writer's own settings stand.
func (r *recovery) inheritLocks(ctx context.Context, index *local.Index) error {
	snapshot := index.Snapshot()
	noted := locks.Noted(snapshot.Rows(), len(r.settings.Servers))
	snapshot.Close()

	var inherited []int
	for i, setting := range r.settings.Servers {
		if setting.Lock == 0 && noted[i] > 0 && config.CanLock(setting.URL) && (!r.keepsSettings() || r.takesOver()) {
			r.settings.Servers[i].Lock, inherited = noted[i], append(inherited, i)
		}
	}
	if slices.Max(locksOf(r.settings.Servers)) == 0 {
		return nil
	}
	if err := r.reconnectAlike(ctx); err != nil {
		return err
	}

	// A setting that the user has never seen must not keep the archive shut.
	dropped := false
	for _, i := range inherited {
		at, _ := r.roster.Find(i + 1)
		if server := r.Pool.Servers[at]; server.Condition().Usable() {
			if err := server.TryLock(ctx); err != nil && !mayPass(err) && ctx.Err() == nil {
				r.warnings = append(r.warnings, fmt.Sprintf("server %d was locked, but this home leaves it without: %v", i+1, err))
				r.settings.Servers[i].Lock, dropped = 0, true
			}
		}
	}
	if dropped {
		return r.reconnectAlike(ctx)
	}
	return nil
}

func mayPass(err error) bool {
	return errors.Is(err, cloudio.ErrFull) || (errors.Is(err, cloudio.ErrUnreachable) && !errors.Is(err, cloudio.ErrDenied))
}
