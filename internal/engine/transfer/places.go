package transfer

import (
	"path/filepath"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/localfs"
	"github.com/fmsrfs/fmsrfs/internal/base/paths"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
)

// placePatience keeps a hung network filesystem from holding up a transfer, which
// can do without that server.
const placePatience = time.Second

// Places returns the home and the servers that are directories on this machine.
func (a *Copier) Places() []string {
	places := []string{string(a.Home)}

	for _, url := range a.Pool.URLs() {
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
func (a *Copier) ownPlaces() placeSet {
	places, own := a.Places(), make(placeSet)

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
func admitsDestination(h home.Dir, dest string, own placeSet) error {
	dest, err := filepath.Abs(dest)
	if err != nil {
		return err
	}
	dest = paths.Resolve(dest)

	for _, part := range h.Parts() {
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
	return errkind.Invalidf("%s belongs to this archive, and is never written over; choose another destination", path)
}
