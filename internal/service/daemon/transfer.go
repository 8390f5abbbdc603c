package daemon

import (
	"context"
	"errors"
	"fmt"
	"path"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/paths"
	"github.com/fmsrfs/fmsrfs/internal/service/control"
)

// TransferRequest is a put or a get. Its local path is absolute.
type TransferRequest struct {
	Local, Archived string
	At              archive.Point
	Options         archive.BackupOptions
}

// RemoveRequest names paths in the archive.
type RemoveRequest struct {
	Paths []string
	archive.RemoveOptions
}

// admitSource refuses this process's mounts: a process that uses its own can deadlock.
func (h *host) admitSource(local string) error {
	if dir := h.mountHolding(local); dir != "" {
		return fmt.Errorf("%s is inside this archive's mount at %s; copy it with `cp -a` instead", local, dir)
	}
	return nil
}

func (h *host) put(ctx context.Context, request TransferRequest) (archive.TransferResult, error) {
	if err := h.admitSource(request.Local); err != nil {
		return archive.TransferResult{}, err
	}
	return h.archive.Put(ctx, request.Local, request.Archived, request.Options.PutOptions)
}

func (h *host) backup(ctx context.Context, request TransferRequest) (archive.BackupResult, error) {
	if err := h.admitSource(request.Local); err != nil {
		return archive.BackupResult{}, err
	}
	return h.archive.Backup(ctx, request.Local, request.Archived, request.Options)
}

func (h *host) putStream(ctx context.Context, dest string) (archive.TransferResult, error) {
	return h.archive.PutStream(ctx, control.StreamsOf(ctx).In, dest)
}

func (h *host) remove(ctx context.Context, request RemoveRequest) (archive.TransferResult, error) {
	return h.archive.Remove(ctx, request.Paths, request.RemoveOptions)
}

// get copies into this process's mount inside the archive, without going through it.
func (h *host) get(ctx context.Context, request TransferRequest) (archive.TransferResult, error) {
	if dir := h.mountReached(ctx, request); dir != "" {
		dest, inside := paths.Below(paths.ResolveOutside(h.mountPoints(), request.Local), dir)
		if m := h.daemon.mounts.find(dir); inside && m != nil && m.writable {
			return h.restore(ctx, request, dest)
		}

		return archive.TransferResult{}, fmt.Errorf(
			"%s would write into this archive's mount at %s; choose a destination outside it, or inside a writable mount",
			request.Local, dir)
	}

	o := request.Options
	return h.archive.Get(ctx, request.Archived, request.Local, archive.GetOptions{At: request.At, Exclude: o.Exclude, Checksum: o.Checksum, DryRun: o.DryRun})
}

// restore succeeds once all is delivered, as any get does, and names the servers
// that did not take part.
func (h *host) restore(ctx context.Context, request TransferRequest, dest string) (archive.TransferResult, error) {
	if paths.NamesDirectory(request.Local) {
		dest += "/"
	}

	o := request.Options
	result, err := h.archive.Restore(ctx, request.Archived, dest, archive.RestoreOptions{At: request.At, Exclude: o.Exclude, DryRun: o.DryRun})
	if errors.Is(err, archive.ErrDegraded) {
		h.log.Warn(err)
		return result, nil
	}

	return result, err
}

// mountReached returns the mount into which a get would write, if any.
func (h *host) mountReached(ctx context.Context, request TransferRequest) string {
	if dir := h.mountHolding(request.Local); dir != "" {
		return dir
	}

	for _, dir := range h.mountPoints() {
		rest, holds := paths.Below(dir, paths.Resolve(request.Local))
		if holds && h.exists(ctx, path.Join(request.Archived, rest), request.At) {
			return dir
		}
	}

	return ""
}

// mountHolding returns the mount of this process that a path leads into, if any.
func (h *host) mountHolding(path string) string {
	dirs := h.mountPoints()

	return paths.Holder(dirs, paths.ResolveOutside(dirs, path))
}

func (h *host) exists(ctx context.Context, name string, at archive.Point) bool {
	found := errors.New("found")
	err := h.archive.List(ctx, name, archive.ListOptions{At: at}, func(archive.Entry) error { return found })

	return err == nil || errors.Is(err, found)
}
