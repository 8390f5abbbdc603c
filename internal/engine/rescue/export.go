package rescue

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"syscall"

	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/local/volume"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// Export writes the files that wait in a home's spool into a local directory. It needs no
// server, and nothing of the home but the spool; the index only adds the names of older
// directories. It replaces no file, and changes nothing in the spool.
func Export(ctx context.Context, h home.Dir, master integrity.MasterKey, dest string) (outcome Outcome, err error) {
	sealer, err := blob.NewSealer(mastersOf(h, master)...)
	if err != nil {
		return outcome, err
	}
	remains, err := local.ReadAll(volume.Directory(h.Spool()))
	if err != nil {
		return outcome, err
	}

	from := source{changes: remains.Changes, sealed: remains.Sealed}
	p, suspects, err := planWithIndex(h, from, remains)
	if err != nil {
		return outcome, err
	}

	if err := os.MkdirAll(dest, 0o700); err != nil {
		return outcome, err
	}
	root, err := os.OpenRoot(dest)
	if err != nil {
		return outcome, err
	}
	defer root.Close()

	for _, f := range p.files {
		if kind := f.inode.Mode & syscall.S_IFMT; kind != syscall.S_IFREG && kind != syscall.S_IFLNK {
			continue
		}

		for _, name := range f.paths {
			if err := (exporter{from, sealer, root}).write(name, f); errors.Is(err, segment.ErrLost) {
				outcome.Lost = append(outcome.Lost, name)
			} else if err = cmp.Or(err, ctx.Err()); err != nil {
				return outcome, err
			} else {
				outcome.Added = append(outcome.Added, name)
			}
		}
	}

	suspects = slices.DeleteFunc(suspects, func(name string) bool { return slices.Contains(outcome.Lost, name) })
	outcome.Lost, outcome.Gaps = append(outcome.Lost, suspects...), remains.Gaps > 0
	return outcome, nil
}

// mastersOf adds the former keys, which the spool's last commit has, or else the index.
func mastersOf(h home.Dir, master integrity.MasterKey) []integrity.MasterKey {
	keys := catalog.NewKeys(master)

	saved, _, _ := local.LastCommit(volume.Directory(h.Spool())) // none opens as none
	last, err := keys.OpenCommit(saved.Object)
	if err != nil {
		if index, err := local.OpenIndex(h.Index(), volume.NewSpace(string(h))); err == nil {
			last.Head = index.Head()
			_ = index.Close() // it was only read from
		}
	}

	keys, _ = keys.With(last.Roster) // with the wrong key no blob opens
	return keys.Masters()
}

func planWithIndex(h home.Dir, from source, damage *local.Remains) (p plan, suspects []string, err error) {
	var base *local.Rows

	if index, err := local.OpenIndex(h.Index(), volume.NewSpace(string(h))); err == nil {
		defer func() { _ = index.Close() }() // it was only read from

		snapshot := index.Snapshot()
		defer snapshot.Close()
		base = new(snapshot.Rows())
	}

	p, pathOf, err := makePlan(from, base)
	if err != nil {
		return p, nil, err
	}
	return p, withSuspects(nil, damage, pathOf), nil
}

type exporter struct {
	source
	sealer *blob.Sealer
	root   *os.Root
}

// write fails with ErrLost for a file of which the spool has only a part. That goes to
// NAME.partial, with holes for the rest.
func (x exporter) write(name string, f file) (err error) {
	held := slices.DeleteFunc(slices.Clone(f.extents), func(e catalog.Extent) bool { return !x.has(e) })

	if !f.whole || len(held) < len(f.extents) {
		if len(held) > 0 {
			f.extents = held
			err = x.create(name[:len(name)-max(len(path.Base(name))+len(partialSuffix)-tree.MaxName, 0)]+partialSuffix, f)
		}
		return cmp.Or(err, segment.ErrLost)
	}
	return x.create(name, f)
}

const partialSuffix = ".partial"

func (x exporter) has(e catalog.Extent) bool {
	scratch := blob.Borrow()
	defer scratch.Release()

	content, err := x.sealer.Open(scratch.Bytes, e.Blob, x.sealed(e.Blob))
	return err == nil && e.Skip+e.End-e.Start <= int64(len(content))
}

func (x exporter) create(name string, f file) error {
	if err := x.root.MkdirAll(path.Dir(name), 0o700); err != nil {
		return err
	}
	if f.inode.Mode&syscall.S_IFMT == syscall.S_IFLNK {
		return x.root.Symlink(f.inode.Target, name)
	}

	out, err := x.root.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, fs.FileMode(f.inode.Mode).Perm())
	if err != nil {
		return fmt.Errorf("%w; name an empty directory", err)
	}

	if err := errors.Join(x.writeContent(out, f), out.Close()); err != nil {
		return errors.Join(err, x.root.Remove(name))
	}
	return x.root.Chtimes(name, f.inode.Accessed, f.inode.Modified)
}

func (x exporter) writeContent(out *os.File, f file) error {
	scratch := blob.Borrow()
	defer scratch.Release()

	for _, e := range f.extents {
		content, err := x.sealer.Open(scratch.Bytes, e.Blob, x.sealed(e.Blob))
		if err != nil {
			return segment.ErrLost
		}
		if _, err := out.WriteAt(content[e.Skip:][:e.End-e.Start], e.Start); err != nil {
			return err
		}
	}
	return errors.Join(out.Truncate(f.inode.Size), out.Sync())
}
