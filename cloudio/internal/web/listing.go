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
	Stopped error  // the visitor's error, which is not the server's
}

// Add insists on ascending keys, so that no listing repeats or goes in circles.
func (l *Listing) Add(key string, size int64) error {
	if key <= l.Last || size < 0 || !strings.HasPrefix(key, l.Prefix+l.Dir) {
		return errors.New("the listing is out of order, or not the one asked for")
	}
	l.Last = key

	if name := strings.TrimPrefix(key, l.Prefix); cloudio.ValidName(name) {
		l.Stopped = l.Visit(cloudio.Object{Name: name, Size: size})
	}

	return l.Stopped
}
