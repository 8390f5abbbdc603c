package archive

import (
	"context"

	"github.com/fmsrfs/fmsrfs/internal/engine/setup"
)

// SyncResult says how far the servers are.
type SyncResult struct {
	Commit       uint64 `json:"commit"`
	PendingBytes int64  `json:"pending_bytes"`
	BadServers   []int  `json:"bad_servers"`
}

// Sync waits until all closed files and all changes of names are on the servers, and
// compares what the servers hold with the catalog. It fails with ErrDegraded if everything
// is stored, but not on all of them, and with ErrLost while a loss has not been dealt with.
// If too few servers take the changes, they stay in the spool: Sync then says why after one
// fresh attempt, or keeps trying if ctx has a deadline.
func (a *Archive) Sync(ctx context.Context) (SyncResult, error) {
	bad, err := a.syncer.Sync(ctx)
	return SyncResult{Commit: a.committer.Sent().Number, PendingBytes: a.state.Spool.Pending(), BadServers: a.remote.Pool.Numbers(bad)}, err
}

// AcknowledgeOptions say which losses to give up.
type AcknowledgeOptions struct {
	// Remove also removes the files of which some part is lost.
	Remove bool
}

// AcknowledgeResult is what Acknowledge gave up.
type AcknowledgeResult struct {
	Losses  []Loss   `json:"losses"`
	Removed []string `json:"removed"`
}

// Acknowledge ends the reports of changes that were lost before their upload.
func (a *Archive) Acknowledge(ctx context.Context, o AcknowledgeOptions) (AcknowledgeResult, error) {
	notices, removed, err := a.syncer.Acknowledge(ctx, o.Remove)
	return AcknowledgeResult{Losses: losses(notices), Removed: removed}, err
}

// SetPassphrase sets or changes the passphrase that recovers the archive. It
// needs every server, because the old passphrase works wherever its key is left.
func (a *Archive) SetPassphrase(ctx context.Context, passphrase string) error {
	return a.maintain(ctx, func() error { return setup.SetPassphrase(ctx, a.comparer, passphrase) })
}
