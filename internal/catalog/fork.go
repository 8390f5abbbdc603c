package catalog

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"

	"github.com/fmsrfs/fmsrfs/cloudio"
)

// ErrForked reports a commit that does not follow the one before it: two copies of one
// home have written commits of the same names.
var ErrForked = errors.New("the log is forked there")

// Untangle walks from a head back to its checkpoint by the hashes, so that the next
// Rebuild takes the right one of any two commits that share a name. If one of the head's
// own is gone, and a twin has its name, it goes on from that twin instead. It returns
// the head to rebuild.
func (l *Log) Untangle(ctx context.Context, head Commit) (Commit, error) {
	l.line.Clear()
	l.line.Store(head.Position(), head.Hash)

	for c := head; c.Number > head.Checkpoint.Number+1; {
		parent, err := l.Parent(ctx, c)
		if IsBad(err) {
			at, _ := c.PositionOf(c.Number - 1)
			if parent, err = l.Commit(ctx, at); err == nil {
				return l.Untangle(ctx, parent)
			} else if IsBad(err) {
				// Nothing is known beyond a gap, so any commit before it will do.
				c.Number, c.Parent = c.Number-1, Hash{}
				continue
			}
		}
		if err != nil {
			return head, err
		}

		l.line.Store(parent.Position(), parent.Hash)
		c = parent
	}
	return head, nil
}

// Parent reads the very commit that another follows.
func (l *Log) Parent(ctx context.Context, c Commit) (Commit, error) {
	at, known := c.PositionOf(c.Number - 1)
	if !known {
		return Commit{}, fmt.Errorf("the commit before %s is %w", c.Object.Name, cloudio.ErrMissing)
	}

	o, err := l.getThat(ctx, at.Name(), func(o Object) bool { return c.Parent == Hash{} || o.Hash() == c.Parent })
	if err != nil {
		return Commit{}, err
	}
	return l.keys().OpenCommit(o)
}

// MergedKey returns the key of the note that a fork's commit has been taken in.
func MergedKey(commit Hash) string { return MergedPrefix + hex.EncodeToString(commit[:16]) }

// MergedPrefix starts those keys.
var MergedPrefix = NoteKey("merged/")
