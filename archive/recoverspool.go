package archive

import (
	"errors"
	"fmt"

	"github.com/fmsrfs/fmsrfs/cache"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
)

// fitSpool decides whether what the home has left goes on from the servers' head.
// It refuses a rollback, and to drop anything that the servers lack.
func (r *recovery) fitSpool() (keep bool, err error) {
	r.unsent = nil

	batches, err := cache.BatchNumbers(r.disk)
	if err != nil {
		return false, err
	}
	object, _, err := cache.LastCommit(r.disk)
	if err != nil {
		return false, err
	}

	last, err := r.keys.OpenCommit(object)
	switch {
	case errors.Is(err, catalog.ErrUnsupported):
		return false, err
	case err != nil: // no record of it; batch numbers must do
		keep = len(batches) > 0 && batches[0] <= r.head.Through+1 && len(r.head.Lineage) == 1
	case last.Hash == r.head.Hash:
		keep = true
	case last.Parent == r.head.Hash:
		keep, r.unsent = true, &last
	case last.Position().Compare(r.head.Position()) > 0:
		return false, rolledBack(r.head.Head, last.Head)
	}

	pending := len(batches) > 0
	if !keep && pending && err == nil && r.head.Continues(last.Head) {
		pending = batches[len(batches)-1] > last.Through
	}

	switch readOnly := r.options.ReadOnly || len(r.lost) > 0; {
	case pending && (!keep || readOnly):
		return false, fmt.Errorf("%s holds changes that were never uploaded and cannot be added now; "+
			"copy them out with `fmsrfs get`, and recover into a new home", r.home.spool())
	case r.unsent != nil && readOnly:
		return false, rolledBack(r.head.Head, last.Head)
	}
	return keep, nil
}

func (r *recovery) saveSpool(keep bool) error {
	if r.unsent != nil {
		return nil
	}
	if !keep {
		if err := cache.Clear(r.disk); err != nil {
			return err
		}
	}
	return cache.SaveCommit(r.disk, r.head.Object)
}
