// Package transfer copies files and trees: from the local disk into the archive, out of it,
// and from its past into its present. It copies only what differs, and leaves uploading to
// its caller.
package transfer

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/sirupsen/logrus"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/pattern"
	"github.com/fmsrfs/fmsrfs/internal/base/progress"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/blobstore"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// maxPlanned bounds the paths that a dry run lists.
const maxPlanned = 100_000

// Copier copies for an archive.
type Copier struct {
	Tree   *tree.Tree
	Blobs  *blobstore.Store
	Index  *local.Index
	Pool   *servers.Pool
	Home   home.Dir
	Logger logrus.FieldLogger
	// Gaps means that parts of the catalog were lost, so a name without its inode is a loss.
	Gaps bool
	// Unsent returns the bytes that have yet to be uploaded.
	Unsent func() int64
}

// Options choose what is copied; see archive.PutOptions.
type Options struct {
	Exclude                      *pattern.Set
	ExcludeCaches, OneFileSystem bool
	Delete, Checksum, DryRun     bool
	// NeedsFiles refuses a source without any file, if the destination has some.
	NeedsFiles bool
}

// Finish ends a copy into the archive, of which some files may have failed.
type Finish func(ctx context.Context, failed int) error

// Result is what a copy moved; see archive.TransferResult.
type Result struct {
	Files, Bytes, Unchanged, Deleted int64
	BytesRead, BytesWritten          int64
	Failed                           []Failure
	Changed, Vanished                []string
	Planned                          []Step
	AvoidedServers                   []int
}

// Failure is a file that was not copied.
type Failure struct{ Path, Error string }

// Step is what a dry run would do to a path: "copy" or "delete".
type Step struct{ Path, Action string }

// transfer keeps the score of a Put, Get or Restore.
type transfer struct {
	Options
	a      *Copier
	before cloudio.Usage

	// moved is the bytes dealt with so far, of about total.
	moved, total atomic.Int64
	avoided      atomic.Uint64

	mu    sync.Mutex // guards the fields below
	score Result
	lost  bool
}

func newTransfer(a *Copier, o Options) *transfer {
	return &transfer{Options: o, a: a, before: a.Pool.Usage()}
}

func (t *transfer) count(add func(*Result)) {
	t.mu.Lock()
	defer t.mu.Unlock()

	add(&t.score)
}

func (t *transfer) copied(bytes int64) {
	t.count(func(r *Result) { r.Files, r.Bytes = r.Files+1, r.Bytes+bytes })
}

func (t *transfer) unchanged(bytes int64) {
	t.moved.Add(bytes)
	t.count(func(r *Result) { r.Files, r.Bytes, r.Unchanged = r.Files+1, r.Bytes+bytes, r.Unchanged+1 })
}

func (t *transfer) deleted() { t.count(func(r *Result) { r.Deleted++ }) }

func (t *transfer) plan(action, path string) {
	t.count(func(r *Result) {
		if len(r.Planned) < maxPlanned {
			r.Planned = append(r.Planned, Step{path, action})
		}
	})
}

// watch shows progress until stop is called. done may be an estimate.
func (t *transfer) watch(ctx context.Context, stage string, done func() int64) (stop func()) {
	return progress.Watch(ctx, func() progress.Update {
		update := progress.Update{Stage: stage, Done: done(), Total: t.total.Load(), Bytes: true}
		if update.Total > 0 {
			update.Done = min(update.Done, update.Total)
		}
		return update
	})
}

func (t *transfer) fail(path string, err error) {
	t.count(func(r *Result) {
		r.Failed = append(r.Failed, Failure{Path: path, Error: strings.ReplaceAll(err.Error(), "\n", "; ")})
		t.lost = t.lost || errors.Is(err, segment.ErrLost)
	})
}

func (t *transfer) result() (Result, error) {
	r, usage := t.score, t.a.Pool.Usage()
	r.BytesRead, r.BytesWritten = usage.BytesRead-t.before.BytesRead, usage.BytesWritten-t.before.BytesWritten
	r.AvoidedServers = t.a.Pool.Numbers(segment.ServerSet(t.avoided.Load()))

	slices.Sort(r.Changed)
	slices.Sort(r.Vanished)
	slices.SortFunc(r.Failed, func(a, b Failure) int { return strings.Compare(a.Path, b.Path) })
	slices.SortFunc(r.Planned, func(a, b Step) int { return strings.Compare(a.Path, b.Path) })

	switch {
	case t.lost:
		return r, fmt.Errorf("%w: %s not copied; `fmsrfs fsck --full` shows the damage", segment.ErrLost, units.Count(len(r.Failed), "file"))
	case len(r.Failed) > 0:
		return r, fmt.Errorf("%s not copied; remove the cause, and run the command again", units.Count(len(r.Failed), "file"))
	}
	return r, nil
}

// excludes judges a path by its part below the top of the copy.
func (t *transfer) excludes(at *tree.Trail, isDir bool) bool {
	return t.Exclude != nil && t.Exclude.Matches(at.Below(), isDir)
}

// pendingDir finishes a directory after all that is copied into it, which would
// otherwise change its times, or be kept out by its mode.
type pendingDir struct {
	parent *pendingDir
	users  atomic.Int64
	finish func()
}

func (d *pendingDir) enter(finish func()) *pendingDir {
	child := &pendingDir{parent: d.hold(), finish: finish}
	return child.hold()
}

func (d *pendingDir) hold() *pendingDir {
	if d != nil {
		d.users.Add(1)
	}
	return d
}

func (d *pendingDir) release() {
	if d != nil && d.users.Add(-1) == 0 {
		d.finish()
		d.parent.release()
	}
}
