package archive

import (
	"context"
	"io"

	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/engine/transfer"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// PutOptions change how Put copies.
type PutOptions struct {
	// Delete removes from the destination what the source lacks or excludes, except below a
	// directory that cannot be read.
	Delete  bool
	Exclude *Patterns
	// ExcludeCaches leaves out what is beside a CACHEDIR.TAG, and OneFileSystem what is below a mount point.
	ExcludeCaches, OneFileSystem bool
	// Checksum reads even the files that seem unchanged.
	Checksum bool
	// DryRun only counts, and lists what would happen.
	DryRun bool
}

func (o PutOptions) options() transfer.Options {
	return transfer.Options{
		Delete: o.Delete, Exclude: o.Exclude.compiled(), ExcludeCaches: o.ExcludeCaches, OneFileSystem: o.OneFileSystem,
		Checksum: o.Checksum, DryRun: o.DryRun,
	}
}

// GetOptions change what Get copies.
type GetOptions struct {
	// At is the point to copy from.
	At Point
	// These are as in PutOptions.
	Exclude          *Patterns
	Checksum, DryRun bool
}

// RestoreOptions change what Restore copies.
type RestoreOptions struct {
	// At is the point to copy from.
	At Point
	// These are as in PutOptions.
	Exclude *Patterns
	DryRun  bool
}

// TransferResult is what a Put or Get moved.
type TransferResult struct {
	// Files counts all but directories, and Bytes their content without holes.
	Files int64 `json:"files"`
	Bytes int64 `json:"bytes"`
	// Unchanged are those of the files that were right already. Deleted counts all but directories.
	Unchanged int64 `json:"unchanged"`
	Deleted   int64 `json:"deleted"`
	// Changed files never held still, and are stored as they were read. Vanished ones were gone
	// before they could be read.
	Changed  []string `json:"changed"`
	Vanished []string `json:"vanished"`
	// Planned is the first 100,000 steps of a dry run.
	Planned []Step `json:"planned,omitempty"`

	// BytesRead and BytesWritten are the traffic with the servers.
	BytesRead    int64     `json:"bytes_read"`
	BytesWritten int64     `json:"bytes_written"`
	Failed       []Failure `json:"failed"`
	// AvoidedServers failed to deliver, so that others were asked.
	AvoidedServers []int `json:"avoided_servers"`
}

// Step is what a dry run would do to a path in the archive, or from it.
type Step struct {
	Path string `json:"path"`
	// Action is "copy" or "delete".
	Action string `json:"action"`
}

// Failure is a file that was not copied.
type Failure struct {
	Path  string `json:"path"`
	Error string `json:"error"`
}

// Put makes dest in the archive a copy of the local file or tree src, with its metadata, and then
// syncs. A file goes into a dest that is a directory or ends in a slash. It appears under its name
// when it is whole, and one that has not changed is not even opened. Files that cannot be read are
// listed in the result, and fail the call.
func (a *Archive) Put(ctx context.Context, src, dest string, o PutOptions) (TransferResult, error) {
	return a.put(ctx, src, dest, o.options(), func(ctx context.Context, _ int) error {
		_, err := a.syncer.Sync(ctx)
		if err == nil && !o.DryRun {
			err = a.committer.Assert(ctx)
		}
		return err
	})
}

func (a *Archive) put(ctx context.Context, src, dest string, o transfer.Options, finish transfer.Finish) (TransferResult, error) {
	if err := a.prepareWrite(ctx); err != nil {
		return TransferResult{}, err
	}
	if o.Delete && !o.DryRun {
		a.syncer.Checkpoint(ctx)
	}
	return transferResult(a.copier.Put(ctx, src, dest, o, finish))
}

// prepareWrite sees to it that what a server has lost is stored again, and not leaned on.
func (a *Archive) prepareWrite(ctx context.Context) error {
	return errkind.First(a.state.Spool.Refusal, func() error { _, err := a.comparer.Glance(ctx); return err })
}

func (a *Archive) sync(ctx context.Context, _ int) error {
	_, err := a.syncer.Sync(ctx)
	return err
}

// PutStream makes dest a file with all that content gives, and then syncs. If reading fails,
// dest stays as it was.
func (a *Archive) PutStream(ctx context.Context, content io.Reader, dest string) (TransferResult, error) {
	if err := a.prepareWrite(ctx); err != nil {
		return TransferResult{}, err
	}
	return transferResult(a.copier.PutStream(ctx, content, dest, a.sync))
}

// RemoveOptions change what Remove accepts.
type RemoveOptions struct {
	// Recursive removes directories, with all that they hold.
	Recursive bool
}

// Remove removes files from the present, and then syncs. History keeps them. If one of the
// paths is refused, none is removed.
func (a *Archive) Remove(ctx context.Context, paths []string, o RemoveOptions) (TransferResult, error) {
	a.syncer.Checkpoint(ctx)
	return transferResult(a.copier.Remove(ctx, paths, o.Recursive, a.sync))
}

// Cat writes a file's content as of a point.
func (a *Archive) Cat(ctx context.Context, name string, at Point, to io.Writer) error {
	return a.withFixed(ctx, at, func(files *tree.Tree) error { return transfer.Cat(ctx, files, name, to) })
}

// Get makes the local path dest a copy of the archive's file or tree src, as that was at one
// moment. A file goes into a dest that is a directory or ends in a slash. Names that only dest has
// are kept, and files that are right already are not fetched. It follows no symbolic link below
// dest, and a file appears under its name when it is whole. Metadata that dest refuses is only
// logged. Files that cannot be copied under their names are listed in the result, and fail the call.
func (a *Archive) Get(ctx context.Context, src, dest string, o GetOptions) (result TransferResult, err error) {
	err = a.withFixed(ctx, o.At, func(files *tree.Tree) (err error) {
		options := transfer.Options{Exclude: o.Exclude.compiled(), Checksum: o.Checksum, DryRun: o.DryRun}
		result, err = transferResult(a.copier.Get(ctx, files, src, dest, options))
		return err
	})
	return result, err
}

// Restore makes dest in the archive a copy of what src was at a point, and then
// syncs. Only metadata moves, however large the files are. Names that only dest
// has are kept.
func (a *Archive) Restore(ctx context.Context, src, dest string, o RestoreOptions) (result TransferResult, err error) {
	if err := a.state.Spool.Refusal(); err != nil {
		return result, err
	}

	err = a.withFixed(ctx, o.At, func(files *tree.Tree) (err error) {
		if !o.DryRun {
			a.syncer.Checkpoint(ctx)
		}
		options := transfer.Options{Exclude: o.Exclude.compiled(), DryRun: o.DryRun}
		result, err = transferResult(a.copier.Restore(ctx, files, src, dest, options, a.sync))
		return err
	})
	return result, err
}

func transferResult(r transfer.Result, err error) (TransferResult, error) {
	result := TransferResult{
		Files: r.Files, Bytes: r.Bytes, Unchanged: r.Unchanged, Deleted: r.Deleted, Changed: r.Changed, Vanished: r.Vanished,
		BytesRead: r.BytesRead, BytesWritten: r.BytesWritten, AvoidedServers: r.AvoidedServers,
	}
	for _, failure := range r.Failed {
		result.Failed = append(result.Failed, Failure(failure))
	}
	for _, step := range r.Planned {
		result.Planned = append(result.Planned, Step(step))
	}
	return result, err
}
