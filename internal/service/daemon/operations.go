package daemon

import (
	"context"
	"fmt"
	"os"
	"time"

	"github.com/fmsrfs/fmsrfs/archive"
)

// None is an empty request or result.
type None struct{}

// The operations on an open archive. A method gets a new name when its request gains a field, which
// an earlier release's daemon would ignore without a word.
var (
	Status        = Operation[archive.StatusOptions, StatusResult]{method: "status", run: (*host).status, brief: true}
	List          = Operation[ListRequest, []archive.Entry]{method: "ls2", run: (*host).list, brief: true}
	History       = Operation[None, []archive.Commit]{method: "history", run: (*host).history, brief: true}
	SetPassphrase = Operation[string, None]{method: "passwd", run: (*host).setPassphrase, brief: true}
	ExportAudit   = Operation[string, None]{method: "audit", run: (*host).exportAudit, brief: true}

	Sync   = Operation[SyncRequest, archive.SyncResult]{method: "sync", run: (*host).sync}
	Check  = Operation[archive.CheckOptions, archive.CheckResult]{method: "fsck", run: (*host).check}
	Repair = Operation[archive.RepairOptions, archive.RepairResult]{method: "repair", run: (*host).repair}
	Put    = Operation[TransferRequest, archive.TransferResult]{method: "put2", run: (*host).put}
	Backup = Operation[TransferRequest, archive.BackupResult]{method: "backup", run: (*host).backup}
	// PutStream reads the call's input.
	PutStream   = Operation[string, archive.TransferResult]{method: "stdin", run: (*host).putStream}
	Remove      = Operation[RemoveRequest, archive.TransferResult]{method: "rm", run: (*host).remove}
	Get         = Operation[TransferRequest, archive.TransferResult]{method: "get2", run: (*host).get}
	Acknowledge = Operation[archive.AcknowledgeOptions, archive.AcknowledgeResult]{method: "acknowledge", run: (*host).acknowledge}
	GC          = Operation[archive.GCOptions, archive.GCResult]{method: "gc2", run: (*host).gc}
)

var served = []interface{ serve(*host) }{
	Status, List, History, SetPassphrase, ExportAudit, Sync, Check, Repair, Put, Get, GC, Acknowledge,
	Backup, PutStream, Remove, Snapshots, CreateSnapshot, DeleteSnapshot, Versions, Usage, Cat, Walk, Find, Diff,
	AddServers, RemoveServers, Reshape, PlanReshape, RotateKey,
	attendOperation, mountOperation, unmountOperation, awaitUnmountOperation,
}

// StatusResult is the archive's status and its daemon's.
type StatusResult struct {
	archive.Status

	Mounted     bool     `json:"mounted"`
	PID         int      `json:"pid"` // 0 without a daemon
	MountPoints []string `json:"mount_points"`
	// Attended means that a daemon command keeps the daemon running.
	Attended bool `json:"daemon"`
}

// ListRequest names a directory or file of the archive.
type ListRequest struct {
	Path string
	At   archive.Point
}

// SyncRequest makes a sync keep trying until Deadline, unless that is zero.
type SyncRequest struct{ Deadline time.Time }

func (h *host) status(ctx context.Context, options archive.StatusOptions) (StatusResult, error) {
	status, err := h.archive.Status(ctx, options)
	result := StatusResult{Status: status, MountPoints: h.mountPoints()}

	result.Mounted = len(result.MountPoints) > 0
	if h.daemon != nil {
		result.PID, result.Attended = os.Getpid(), h.daemon.mounts.isAttended()
	}

	return result, err
}

func (h *host) mountPoints() []string {
	if h.daemon == nil {
		return nil
	}

	return h.daemon.mounts.dirs()
}

// list gathers the entries, so that a pager does not keep the home open.
func (h *host) list(ctx context.Context, request ListRequest) ([]archive.Entry, error) {
	var entries []archive.Entry

	err := h.archive.List(ctx, request.Path, archive.ListOptions{At: request.At}, func(entry archive.Entry) error {
		entries = append(entries, entry)
		return nil
	})

	return entries, err
}

func (h *host) history(ctx context.Context, _ None) ([]archive.Commit, error) {
	return h.archive.History(ctx)
}

func (h *host) setPassphrase(ctx context.Context, passphrase string) (None, error) {
	return None{}, h.archive.SetPassphrase(ctx, passphrase)
}

func (h *host) exportAudit(ctx context.Context, file string) (None, error) {
	if dir := h.mountHolding(file); dir != "" {
		return None{}, fmt.Errorf("%s is inside this archive's mount at %s; write it elsewhere, then cp it there", file, dir)
	}

	return None{}, h.archive.ExportAudit(ctx, file)
}

func (h *host) sync(ctx context.Context, request SyncRequest) (archive.SyncResult, error) {
	if request.Deadline.IsZero() {
		return h.archive.Sync(ctx)
	}

	ctx, cancel := context.WithDeadline(ctx, request.Deadline)
	defer cancel()

	return h.archive.Sync(ctx)
}

func (h *host) check(ctx context.Context, options archive.CheckOptions) (archive.CheckResult, error) {
	return h.archive.Check(ctx, options)
}

func (h *host) repair(ctx context.Context, options archive.RepairOptions) (archive.RepairResult, error) {
	for _, target := range options.Servers {
		if err := h.refuseInMount(target.To); err != nil {
			return archive.RepairResult{}, err
		}
	}

	return h.archive.Repair(ctx, options)
}

func (h *host) gc(ctx context.Context, options archive.GCOptions) (archive.GCResult, error) {
	return h.archive.GC(ctx, options)
}

func (h *host) acknowledge(ctx context.Context, options archive.AcknowledgeOptions) (archive.AcknowledgeResult, error) {
	return h.archive.Acknowledge(ctx, options)
}
