package archive

import (
	"cmp"
	"context"
	"fmt"

	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/engine/rescue"
	"github.com/fmsrfs/fmsrfs/internal/engine/transfer"
	"github.com/fmsrfs/fmsrfs/internal/home"
)

// PutOptions change how Put copies. There are none yet.
type PutOptions struct{}

// GetOptions change what Get copies.
type GetOptions struct {
	// At is the point to copy from.
	At Point
}

// RestoreOptions change what Restore copies.
type RestoreOptions struct {
	// At is the point to copy from.
	At Point
}

// TransferResult is what a Put or Get moved.
type TransferResult struct {
	// Files counts all but directories, and Bytes their content without holes.
	Files int64 `json:"files"`
	Bytes int64 `json:"bytes"`
	// BytesRead and BytesWritten are the traffic with the servers.
	BytesRead    int64     `json:"bytes_read"`
	BytesWritten int64     `json:"bytes_written"`
	Failed       []Failure `json:"failed"`
	// AvoidedServers failed to deliver, so that others were asked.
	AvoidedServers []int `json:"avoided_servers"`
}

// Failure is a file that was not copied.
type Failure struct {
	Path  string `json:"path"`
	Error string `json:"error"`
}

// Put makes dest in the archive a copy of the local file or tree src, with its
// metadata, and then syncs. Names that only dest has are kept. A file appears
// under its name when it is whole, and what the archive already has is not sent
// again. Files that cannot be read are listed in the result, and fail the call.
func (a *Archive) Put(ctx context.Context, src, dest string, _ PutOptions) (TransferResult, error) {
	if err := a.state.Spool.Refusal(); err != nil {
		return TransferResult{}, err
	}

	// What a server turns out to have lost is then stored again, and not leaned on.
	if _, err := a.comparer.Glance(ctx); err != nil {
		return TransferResult{}, err
	}
	return transferResult(a.copier.Put(ctx, src, dest))
}

// Get makes the local path dest a copy of the archive's file or tree src, with its
// metadata. Names that only dest has are kept. It follows no symbolic link below
// dest, and a file appears under its name when it is whole. Files that cannot be
// copied are listed in the result, and fail the call.
func (a *Archive) Get(ctx context.Context, src, dest string, o GetOptions) (TransferResult, error) {
	files, err := a.treeAt(ctx, o.At)
	if err != nil {
		return TransferResult{}, err
	}
	return transferResult(a.copier.Get(ctx, files, src, dest))
}

// Restore makes dest in the archive a copy of what src was at a point, and then
// syncs. Only metadata moves, however large the files are. Names that only dest
// has are kept.
func (a *Archive) Restore(ctx context.Context, src, dest string, o RestoreOptions) (TransferResult, error) {
	// The present is read as of a commit too, so that dest may lie inside src.
	if o.At == (Point{}) {
		if err := errkind.First(a.state.Spool.Refusal, func() error { return a.uploader.Flush(ctx) }); err != nil {
			return TransferResult{}, err
		}
		o.At.Commit = a.state.Index.Head().Number
	}

	past, err := a.treeAt(ctx, o.At)
	if err != nil {
		return TransferResult{}, err
	}
	return transferResult(a.copier.Restore(ctx, past, src, dest))
}

func transferResult(r transfer.Result, err error) (TransferResult, error) {
	result := TransferResult{Files: r.Files, Bytes: r.Bytes, BytesRead: r.BytesRead, BytesWritten: r.BytesWritten, AvoidedServers: r.AvoidedServers}
	for _, failure := range r.Failed {
		result.Failed = append(result.Failed, Failure(failure))
	}
	return result, err
}

// RescueResult is what Rescue copied.
type RescueResult struct {
	Files []string `json:"files"`
	// Incomplete are the files of which the spool has only a part. The rest is damaged, or
	// was on the servers already.
	Incomplete []string `json:"incomplete"`
}

// Rescue copies the files that wait in a home's spool into the local directory dest. It is
// for a home that cannot be opened: it needs no server, and nothing of the home but the
// spool and the key. keyFile may name a copy of that. It replaces no file.
func Rescue(ctx context.Context, dir, dest, keyFile string) (RescueResult, error) {
	h, err := home.At(dir)
	if err != nil {
		return RescueResult{}, err
	}
	lock, err := h.Lock()
	if err != nil {
		return RescueResult{}, err
	}
	defer lock.Close()

	master, err := home.ReadKey(cmp.Or(keyFile, h.Key()))
	if err != nil {
		return RescueResult{}, fmt.Errorf("%w; name a copy of the recovery key with --key-file", err)
	}

	outcome, err := rescue.Export(ctx, h, master, dest)
	if err == nil && len(outcome.Lost) > 0 {
		err = errkind.Errorf(ErrLost, "the spool has only a part of %s; after `fmsrfs recover`, the servers may supply the rest", units.Count(len(outcome.Lost), "file"))
	} else if err == nil && outcome.Gaps {
		err = errkind.Errorf(ErrLost, "a part of the spool is damaged, so there may have been more files")
	}
	return RescueResult{Files: outcome.Added, Incomplete: outcome.Lost}, err
}
