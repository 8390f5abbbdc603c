package archive

import (
	"cmp"
	"context"
	"errors"

	"github.com/fmsrfs/fmsrfs/internal/engine/repair"
)

// RepairOptions name the servers to rebuild.
type RepairOptions struct {
	Servers []RepairTarget
	// Force fills a directory whose disk is not mounted, and replaces a server that does
	// not answer although it may hold the only copy of something.
	Force bool
}

// RepairTarget is a server to rebuild.
type RepairTarget struct {
	Server int
	// To is the URL of its replacement; empty to rebuild it in place.
	To string
	// Environment holds the replacement's credentials, as os.Environ would, if
	// this process lacks them.
	Environment []string
}

// RepairResult is what a repair did.
type RepairResult struct {
	Segments     int64    `json:"segments"`
	BytesRead    int64    `json:"bytes_read"`
	BytesWritten int64    `json:"bytes_written"`
	LostFiles    []string `json:"lost_files"`
}

// Repair verifies all that some servers hold, and rebuilds what they lack or have
// damaged. It is the only operation that fills a blank server. A server that is being
// replaced is read from, and stays the server until its new place is whole.
func (a *Archive) Repair(ctx context.Context, o RepairOptions) (RepairResult, error) {
	var targets []repair.Target
	for _, target := range o.Servers {
		targets = append(targets, repair.Target(target))
	}
	if _, err := a.repairer.Targets(targets); err != nil || a.ReadOnly() {
		return RepairResult{}, cmp.Or(err, a.state.Spool.Refusal())
	}

	var done repair.Result
	err := a.maintain(ctx, func() (err error) {
		done, err = a.repairer.Rebuild(ctx, targets, o.Force)
		return err
	})

	result := repairResult(done)
	if err != nil && !errors.Is(err, ErrLost) {
		return result, err
	}

	verdict, verdictErr := a.syncer.Conclude(ctx)
	if result.LostFiles = verdict.Evidence.LostFiles; len(result.LostFiles) > 0 {
		return result, cmp.Or(err, verdict.Err())
	}
	return result, cmp.Or(err, verdictErr)
}

func repairResult(r repair.Result) RepairResult {
	return RepairResult{Segments: r.Segments, BytesRead: r.BytesRead, BytesWritten: r.BytesWritten}
}
