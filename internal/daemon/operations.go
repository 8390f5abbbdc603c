package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"time"

	"github.com/fmsrfs/fmsrfs/archive"
)

// None is an empty request or result.
type None struct{}

// The operations on an open archive.
var (
	Status        = Operation[archive.StatusOptions, StatusResult]{method: "status", run: (*host).status, brief: true}
	List          = Operation[ListRequest, []archive.Entry]{method: "ls", run: (*host).list, brief: true}
	History       = Operation[None, []archive.Commit]{method: "history", run: (*host).history, brief: true}
	SetPassphrase = Operation[string, None]{method: "passwd", run: (*host).setPassphrase, brief: true}
	ExportAudit   = Operation[string, None]{method: "audit", run: (*host).exportAudit, brief: true}

	Sync   = Operation[SyncRequest, archive.SyncResult]{method: "sync", run: (*host).sync}
	Check  = Operation[archive.CheckOptions, archive.CheckResult]{method: "fsck", run: (*host).check}
	Repair = Operation[archive.RepairOptions, archive.RepairResult]{method: "repair", run: (*host).repair}
	Put    = Operation[TransferRequest, archive.TransferResult]{method: "put", run: (*host).put}
	Get    = Operation[TransferRequest, archive.TransferResult]{method: "get", run: (*host).get}
	GC     = Operation[archive.GCOptions, archive.GCResult]{method: "gc", run: (*host).gc}
)

var served = []interface{ serve(*host) }{
	Status, List, History, SetPassphrase, ExportAudit, Sync, Check, Repair, Put, Get, GC,
	mountOperation, unmountOperation, awaitUnmountOperation,
}

// StatusResult is the archive's status and its daemon's.
type StatusResult struct {
	archive.Status

	PID         int      `json:"pid"` // 0 without a daemon
	MountPoints []string `json:"mount_points"`
}

// ListRequest names a directory or file of the archive.
type ListRequest struct {
	Path string
	At   archive.Point
}

// SyncRequest makes a sync keep trying until Deadline, unless that is zero.
type SyncRequest struct{ Deadline time.Time }

// TransferRequest is a put or a get. Its local path is absolute.
type TransferRequest struct {
	Local, Archived string
	At              archive.Point

	// Resolved is Local without symbolic links. The command finds it, since the
	// daemon must not look into its own mounts.
	Resolved string
}

func (h *host) status(ctx context.Context, options archive.StatusOptions) (StatusResult, error) {
	status, err := h.archive.Status(ctx, options)
	result := StatusResult{Status: status, MountPoints: h.mountPoints()}

	result.Mounted = len(result.MountPoints) > 0
	if h.daemon != nil {
		result.PID = os.Getpid()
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

	err := h.archive.List(ctx, request.Path, request.At, func(entry archive.Entry) error {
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

// exportAudit takes a path without symbolic links.
func (h *host) exportAudit(ctx context.Context, file string) (None, error) {
	for _, dir := range h.mountPoints() {
		if _, inside := Below(dir, file); inside {
			return None{}, fmt.Errorf("%s is inside the mount at %s; write it elsewhere, then cp it there", file, dir)
		}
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
	return h.archive.Repair(ctx, options)
}

func (h *host) gc(ctx context.Context, options archive.GCOptions) (archive.GCResult, error) {
	return h.archive.GC(ctx, options)
}

// put refuses this process's mounts: a process that uses its own can deadlock.
func (h *host) put(ctx context.Context, request TransferRequest) (archive.TransferResult, error) {
	for _, dir := range h.mountPoints() {
		if _, inside := Below(dir, request.Resolved); inside {
			return archive.TransferResult{}, fmt.Errorf(
				"%s is inside this archive's mount at %s; copy it with `cp -a` instead", request.Local, dir)
		}

		if _, holds := Below(request.Resolved, dir); holds {
			return archive.TransferResult{}, fmt.Errorf(
				"%s holds this archive's mount at %s; unmount it first, or copy with `cp -ax`", request.Local, dir)
		}
	}

	return h.archive.Put(ctx, request.Local, request.Archived)
}

// get refuses this process's mounts, as put does.
func (h *host) get(ctx context.Context, request TransferRequest) (archive.TransferResult, error) {
	for _, dir := range h.mountPoints() {
		_, inside := Below(dir, request.Resolved)
		rest, holds := Below(request.Resolved, dir)

		if inside || holds && h.exists(ctx, path.Join(request.Archived, rest), request.At) {
			return archive.TransferResult{}, fmt.Errorf(
				"%s would write into this archive's mount at %s; use `cp -a` instead, from `fmsrfs mount --at WHEN DIR` for old files",
				request.Local, dir)
		}
	}

	return h.archive.Get(ctx, request.Archived, request.Local, request.At)
}

func (h *host) exists(ctx context.Context, name string, at archive.Point) bool {
	found := errors.New("found")
	err := h.archive.List(ctx, name, at, func(archive.Entry) error { return found })

	return err == nil || errors.Is(err, found)
}
