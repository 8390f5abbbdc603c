package web

import (
	"errors"
	"strings"

	"github.com/fmsrfs/fmsrfs/cloudio"
)

// Listing hands a server's keys to a Store's visitor.
type Listing struct {
	Prefix, Dir string
	Visit       func(cloudio.Object) error

	stopped error // the visitor's error, which is not the server's
}

// List is a Store's List, of which fetch does the talking to the server.
func List(prefix, dir string, visit func(cloudio.Object) error, fetch func(*Listing) error) error {
	if err := cloudio.CheckDir(dir); err != nil {
		return err
	}

	listing := Listing{Prefix: prefix, Dir: dir, Visit: visit}
	err := fetch(&listing)
	if listing.stopped != nil {
		return listing.stopped
	}

	return err
}

// Add takes keys in any order, since not every service sorts them by their bytes.
func (l *Listing) Add(key string, size int64, cold bool) error {
	if size < 0 || !strings.HasPrefix(key, l.Prefix+l.Dir) {
		return errors.New("the listing is not the one asked for")
	}

	if name := strings.TrimPrefix(key, l.Prefix); cloudio.ValidName(name) {
		l.stopped = l.Visit(cloudio.Object{Name: name, Size: size, Cold: cold})
	}

	return l.stopped
}

// Pages remembers where the pages of one listing have ended, so that it cannot go in circles.
type Pages map[string]bool

// Turn fails for a marker that was seen before.
func (p Pages) Turn(marker string) error {
	if p[marker] {
		return errors.New("the listing goes in circles")
	}
	p[marker] = true

	return nil
}
