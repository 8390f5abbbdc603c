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

	Last    string // the latest key
	stopped error  // the visitor's error, which is not the server's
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

// Add insists on ascending keys, so that no listing repeats or goes in circles.
func (l *Listing) Add(key string, size int64) error {
	if key <= l.Last || size < 0 || !strings.HasPrefix(key, l.Prefix+l.Dir) {
		return errors.New("the listing is out of order, or not the one asked for")
	}
	l.Last = key

	if name := strings.TrimPrefix(key, l.Prefix); cloudio.ValidName(name) {
		l.stopped = l.Visit(cloudio.Object{Name: name, Size: size})
	}

	return l.stopped
}
