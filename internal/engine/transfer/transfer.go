// Package transfer copies files and trees: from the local disk into the archive, out of it,
// and from its past into its present. It leaves uploading to its caller.
package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/sirupsen/logrus"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/localfs"
	"github.com/fmsrfs/fmsrfs/internal/base/progress"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/blobstore"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// Copier copies for an archive.
type Copier struct {
	Tree   *tree.Tree
	Blobs  *blobstore.Store
	Pool   *servers.Pool
	Home   home.Dir
	Logger logrus.FieldLogger
	// Gaps means that parts of the catalog were lost, so a name without its inode is a loss.
	Gaps bool
	// Sync ends a copy into the archive.
	Sync func(context.Context) error
}

// Result is what a copy moved; see archive.TransferResult.
type Result struct {
	Files, Bytes, BytesRead, BytesWritten int64
	Failed                                []Failure
	AvoidedServers                        []int
}

// Failure is a file that was not copied.
type Failure struct{ Path, Error string }

// transfer keeps the score of a Put or Get.
type transfer struct {
	a      *Copier
	stage  string
	before cloudio.Usage

	files, bytes, total atomic.Int64
	avoided             atomic.Uint32

	mu     sync.Mutex // guards the fields below
	failed []Failure
	lost   bool
}

func newTransfer(a *Copier, stage string) *transfer {
	return &transfer{a: a, stage: stage, before: a.Pool.Usage()}
}

func (t *transfer) advance(ctx context.Context, bytes int64) {
	done, total := t.bytes.Add(bytes), t.total.Load()
	if total > 0 {
		total = max(total, done)
	}
	progress.Report(ctx, progress.Update{Stage: t.stage, Done: done, Total: total, Bytes: true})
}

func (t *transfer) fail(path string, err error) {
	if err == nil {
		return
	}

	t.mu.Lock()
	defer t.mu.Unlock()
	t.failed = append(t.failed, Failure{Path: path, Error: strings.ReplaceAll(err.Error(), "\n", "; ")})
	t.lost = t.lost || errors.Is(err, segment.ErrLost)
}

func (t *transfer) result() (Result, error) {
	usage := t.a.Pool.Usage()
	slices.SortFunc(t.failed, func(a, b Failure) int { return strings.Compare(a.Path, b.Path) })

	result := Result{
		Files: t.files.Load(), Bytes: t.bytes.Load(), Failed: t.failed,
		BytesRead: usage.BytesRead - t.before.BytesRead, BytesWritten: usage.BytesWritten - t.before.BytesWritten,
		AvoidedServers: segment.ServerSet(t.avoided.Load()).Numbers(),
	}

	switch {
	case t.lost:
		return result, fmt.Errorf("%w: %s not copied; `fmsrfs fsck --full` shows the damage", segment.ErrLost, units.Count(int64(len(t.failed)), "file"))
	case len(t.failed) > 0:
		return result, fmt.Errorf("%s not copied; remove the cause, and run the command again", units.Count(int64(len(t.failed)), "file"))
	}
	return result, nil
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

func xattrsOf(files *tree.Tree, n tree.Node) (xattrs []localfs.Xattr, err error) {
	if n.Xattrs == 0 {
		return nil, nil
	}

	names, err := files.Xattrs(n.Number)
	for _, name := range names {
		value, getErr := files.Xattr(n.Number, name)
		xattrs, err = append(xattrs, localfs.Xattr{Name: name, Value: value}), cmp.Or(err, getErr)
	}
	return xattrs, err
}
