package setup

import (
	"errors"
	"fmt"
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/local/volume"
)

// ownState is what a home has left of its own.
type ownState struct {
	// head is its last commit; zero if neither the spool nor the index says.
	head   catalog.Head
	passed uint64
	// commit is that one whole; nil if the spool's copy is damaged.
	commit *catalog.Commit

	writer     catalog.Writer
	wholeIndex bool
	displaced  bool
	follower   bool
	batches    []uint64
	servers    []ledger.Server
}

// follows reports whether the home's last commit is the one after a head, and so was never sent.
func (o ownState) follows(head catalog.Commit) bool {
	return o.commit != nil && o.head.Parent == head.Hash
}

func (o ownState) isWriterOf(head catalog.Commit) bool {
	if o.wholeIndex {
		return o.writer != catalog.Writer{} && o.writer.Compare(head.Position().Writer) >= 0 && (o.head.Hash == head.Hash || o.follows(head))
	}
	return o.head.Hash == head.Hash || o.follows(head)
}

func (o ownState) committed() uint64 { return o.head.Through - o.passed }

func (o ownState) hasPending() bool {
	return len(o.batches) > 0 && slices.Max(o.batches) > o.committed()
}

func (r *recovery) readOwnState() (err error) {
	own := &r.own
	if own.batches, err = local.BatchNumbers(r.disk); err != nil {
		return err
	}

	if index, err := local.OpenIndex(r.home.Index(), volume.NewSpace(string(r.home))); err == nil {
		_ = local.RestorePassed(r.disk, index) // a failure shows in what follows
		id, err := home.IdentityNote(index).Get()
		if own.wholeIndex = err == nil && id.Version != 0 && !id.Gaps && index.Head().Number != 0; own.wholeIndex {
			own.head, own.passed, own.writer, own.displaced = index.Head(), index.Passed(), id.Writer, id.Displaced
		}
		own.follower = err == nil && id.Version != 0 && id.Follows()
		own.servers = ledger.Lasting(index, index.Head().RosterOr(r.shape), r.roster)
		_ = index.Close() // it was only read from

		if id.Archive != "" && id.Archive != r.keys.ArchiveID() {
			return fmt.Errorf("%s is the home of another archive; give another --home", r.home)
		}
	} else if !errors.Is(err, local.ErrIndexDamaged) {
		return err
	}

	saved, _, err := local.LastCommit(r.disk)
	if err != nil {
		return err
	}
	last, err := r.keys.OpenOwnCommit(saved.Object)
	if errors.Is(err, catalog.ErrUnsupported) {
		return err
	}

	if err == nil {
		if own.commit = &last; own.head.Hash != last.Hash {
			own.head, own.passed = last.Head, saved.Passed
		}
	}
	return nil
}

// checkFit refuses a rollback, and a read-only home that would strand what the servers lack.
func (r *recovery) checkFit() error {
	own, readOnly := r.own, r.options.ReadOnly || len(r.lost) > 0

	behind := own.head.Position().Compare(r.newest) > 0 && !r.options.Force && (!own.follows(r.head) || readOnly)
	switch {
	case r.pins() && own.follower && !own.hasPending():
	case r.pins() && !r.options.Force && (own.head.Number != 0 || own.hasPending()):
		return fmt.Errorf("%s has been the archive's writer, and may know more than the servers do; recover the past into another --home", r.home)
	case behind && own.wholeIndex && own.commit != nil:
		return fmt.Errorf("%w; if they will not come back, accept it here with `fmsrfs recover --force`", commit.RolledBack(r.head.Head, own.head))
	case behind: // this home does not open, and so cannot give the servers what they lack
		return fmt.Errorf("the servers offer commit %d, but this home has seen commit %d: the catalog was rolled back, or a server is away; "+
			"bring that back, or accept the older state with `fmsrfs recover --force`", r.head.Number, own.head.Number)
	case own.hasPending() && readOnly && !r.options.Force:
		return fmt.Errorf("%s holds changes that were never uploaded, which a read-only home cannot add; "+
			"copy them out with `fmsrfs rescue DIR`, and give --force", r.home.Spool())
	}
	return nil
}

// spoolFit says what becomes of the home's batches.
type spoolFit struct {
	// keep means that they go on from the new index's head. Otherwise they are set aside.
	keep bool
	local.Stranding
	head local.Saved
}

// fitSpool makes the index's head the home's own last commit, if that is the archive's or
// the next.
func (r *recovery) fitSpool(index *local.Index) (spoolFit, error) {
	own, writes := r.own, !r.options.ReadOnly && len(r.lost) == 0

	switch {
	case writes && own.head.Hash == r.head.Hash:
		return spoolFit{keep: true, head: local.Saved{Object: r.head.Object, Passed: own.passed}}, index.ApplyPassing(r.head, own.passed)
	case writes && own.follows(r.head):
		// The servers have yet to take that commit, which may lower the quorum.
		former := home.FormerQuorum{Quorum: r.head.RosterOr(r.shape).Quorum, Until: own.commit.Number}
		if err := home.QuorumNote(index).Set(former); err != nil {
			return spoolFit{}, err
		}
		return spoolFit{keep: true, head: local.Saved{Object: own.commit.Object, Passed: own.passed}}, index.ApplyPassing(*own.commit, own.passed)
	}

	fit := spoolFit{head: local.Saved{Object: r.head.Object}}
	inHistory, err := index.Descends(own.head)

	// Once gc has dropped that commit, nothing shows that it was not a clone's. Batches
	// that are taken in needlessly do no harm.
	if hash, known := index.HashOf(own.head.Number); known && hash == own.head.Hash {
		fit.After = own.committed()
	} else if own.displaced && !hasPoint(index, own.head.Number) {
		// Where a server cannot create exclusively, a rival can have written over this home's last commit.
		inHistory = false
	}

	// A follower's last commit is no work of its own.
	wrote := !own.wholeIndex || own.writer != catalog.Writer{}
	fit.WithCommit = own.commit != nil && !inHistory && wrote
	if own.commit == nil && !inHistory && wrote && own.head.Number != 0 {
		// The commit's batches are then all that is left of it.
		if fit.CommitLost = !slices.Contains(own.batches, own.committed()); !fit.CommitLost {
			fit.Closed = own.committed()
		}
	}

	if fit.Base = own.head.Number; !inHistory && fit.Base > 0 {
		fit.Base--
	}

	if err == nil && own.wholeIndex && wrote && !inHistory {
		if fit.Line, err = r.ownLine(index); err == nil {
			fit.Base = fit.Line.Base
		}
	}
	return fit, err
}

// ownLine takes from the old index what only that may know: the servers can have moved away
// from the places that hold this home's commits.
func (r *recovery) ownLine(index *local.Index) (local.Line, error) {
	old, err := local.OpenIndex(r.home.Index(), volume.NewSpace(string(r.home)))
	if err != nil {
		return local.Line{}, err
	}
	defer func() { _ = old.Close() }() // it is only read from

	return old.LineBeside(index)
}

func (r *recovery) saveSpool(fit spoolFit) error {
	if !fit.keep {
		if err := local.Strand(r.disk, fit.Stranding); err != nil {
			return err
		}
	}
	return local.SaveCommit(r.disk, fit.head)
}

func hasPoint(index *local.Index, commit uint64) bool {
	snapshot := index.Snapshot()
	defer snapshot.Close()

	_, err := snapshot.Rows().Point(commit)
	return err == nil
}
