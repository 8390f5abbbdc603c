package archive

import (
	"path/filepath"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/localfs"
	"github.com/fmsrfs/fmsrfs/internal/base/paths"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
)

// placePatience keeps a hung network filesystem from holding up a transfer, which
// can do without that server.
const placePatience = time.Second

// places returns the home and the servers that are directories on this machine.
func (a *Archive) places() []string {
	places := []string{string(a.home)}

	for _, url := range a.pool.URLs() {
		if dir, ok := dial.LocalPath(url); ok {
			places = append(places, dir)
		}
	}
	return places
}

// placeSet knows directories under whatever name they are met.
type placeSet map[localfs.FileID]bool

func (s placeSet) has(dir string) bool {
	info, err := localfs.Lstat(dir + "/.")
	return err == nil && s[info.ID]
}

// ownPlaces identifies the places. A Put that read them would chase its own output,
// and store the key. A Get would write over them.
func (a *Archive) ownPlaces() placeSet {
	places, own := a.places(), make(placeSet)

	found := make(chan localfs.FileID, len(places))
	for _, dir := range places {
		go func() {
			info, _ := localfs.Lstat(dir + "/.") // no file has the zero ID
			found <- info.ID
		}()
	}

	timeout := time.After(placePatience)
	for range places {
		select {
		case id := <-found:
			own[id] = true
		case <-timeout:
			return own
		}
	}
	return own
}

// admitsDestination refuses a path at which a Get would replace a part of the home
// or of a server.
func (h home) admitsDestination(dest string, own placeSet) error {
	dest, err := filepath.Abs(dest)
	if err != nil {
		return err
	}
	dest = paths.Resolve(dest)

	for _, part := range h.parts() {
		if paths.Within(dest, paths.Resolve(part)) {
			return ownDestination(part)
		}
	}

	for dir := dest; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if own.has(dir) && dir != paths.Resolve(string(h)) {
			return ownDestination(dir)
		}
	}
	return nil
}

func ownDestination(path string) error {
	return invalid("%s belongs to this archive, and is never written over; choose another destination", path)
}
