package archive

import (
	"github.com/fmsrfs/fmsrfs/internal/backend"
	"github.com/fmsrfs/fmsrfs/internal/localfs"
)

// places returns the home and the servers that are directories on this machine.
func (a *Archive) places() []string {
	places := []string{string(a.home)}

	for _, url := range a.pool.URLs() {
		if dir, ok := backend.LocalPath(url); ok {
			places = append(places, dir)
		}
	}
	return places
}

// ownPlaces identifies the places under whatever name a Put meets them. A Put that
// read them would chase its own output, and store the key.
func (a *Archive) ownPlaces() map[localfs.FileID]bool {
	own := make(map[localfs.FileID]bool)

	for _, dir := range a.places() {
		if info, err := localfs.Lstat(dir + "/."); err == nil {
			own[info.ID] = true
		}
	}
	return own
}
