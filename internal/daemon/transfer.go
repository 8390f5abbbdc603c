package daemon

import (
	"context"
	"errors"
	"fmt"
	"path"

	"github.com/fmsrfs/fmsrfs/archive"
)

// TransferRequest is a put or a get. Its local path is absolute.
type TransferRequest struct {
	Local, Archived string
	At              archive.Point
}

// put refuses this process's mounts: a process that uses its own can deadlock.
func (h *host) put(ctx context.Context, request TransferRequest) (archive.TransferResult, error) {
	if dir := h.mountHolding(request.Local); dir != "" {
		return archive.TransferResult{}, fmt.Errorf(
			"%s is inside this archive's mount at %s; copy it with `cp -a` instead", request.Local, dir)
	}

	for _, dir := range h.mountPoints() {
		if _, holds := Below(Resolve(request.Local), dir); holds {
			return archive.TransferResult{}, fmt.Errorf(
				"%s holds this archive's mount at %s; unmount it first, or copy with `cp -ax`", request.Local, dir)
		}
	}

	return h.archive.Put(ctx, request.Local, request.Archived)
}

// get refuses this process's mounts, as put does.
func (h *host) get(ctx context.Context, request TransferRequest) (archive.TransferResult, error) {
	if dir := h.mountReached(ctx, request); dir != "" {
		return archive.TransferResult{}, fmt.Errorf(
			"%s would write into this archive's mount at %s; use `cp -a` instead, from `fmsrfs mount --at WHEN DIR` for old files",
			request.Local, dir)
	}

	return h.archive.Get(ctx, request.Archived, request.Local, request.At)
}

// mountReached returns the mount into which a get would write, if any.
func (h *host) mountReached(ctx context.Context, request TransferRequest) string {
	if dir := h.mountHolding(request.Local); dir != "" {
		return dir
	}

	for _, dir := range h.mountPoints() {
		rest, holds := Below(Resolve(request.Local), dir)
		if holds && h.exists(ctx, path.Join(request.Archived, rest), request.At) {
			return dir
		}
	}

	return ""
}

// mountHolding returns the mount of this process that a path leads into, if any.
func (h *host) mountHolding(path string) string {
	dirs := h.mountPoints()

	return holderOf(dirs, resolveOutside(dirs, path))
}

func (h *host) exists(ctx context.Context, name string, at archive.Point) bool {
	found := errors.New("found")
	err := h.archive.List(ctx, name, at, func(archive.Entry) error { return found })

	return err == nil || errors.Is(err, found)
}
