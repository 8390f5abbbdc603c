package transfer

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"syscall"

	"github.com/fmsrfs/fmsrfs/internal/blob"
)

// displace takes a local directory out of a file's way, or a file out of a directory's. It deletes
// it only if the archive has all its content, and otherwise gives it another name.
func (g *getter) displace(ctx context.Context, t target) error {
	top := localFile{dir: t.dir.Dir, base: t.name, Info: *t.has}

	archived := true
	err := eachDeepestFirst(top, func(f localFile) error {
		if g.own[f.ID] {
			return ownDestination(f.path())
		}
		archived = archived && f.ID.Device == top.ID.Device && (f.IsDir() || (f.Type() == syscall.S_IFREG && g.isInArchive(f)))
		return ctx.Err()
	})
	if err != nil {
		return err
	}
	if archived {
		return eachDeepestFirst(top, func(f localFile) error { return f.dir.Remove(f.base, f.IsDir()) })
	}

	aside := fmt.Sprintf("%.200s.replaced-%08x", t.name, rand.Uint32())
	if err := t.dir.claim(aside, func() error { return t.dir.Rename(t.name, aside) }); err != nil {
		return fmt.Errorf("something else is in its way: %s", err.Error()) // not as a name that is refused
	}
	g.a.Logger.Warnf("%s was in the way, and held what the archive lacks, so it is now called %s", top.path(), aside)
	return nil
}

func eachDeepestFirst(f localFile, visit func(localFile) error) error {
	if f.IsDir() {
		dir, _, err := f.dir.OpenDir(f.base)
		if err != nil {
			return err
		}
		names, err := dir.Names()
		if err != nil {
			return err
		}

		for _, name := range names {
			info, err := dir.Lstat(name)
			if err == nil {
				err = eachDeepestFirst(localFile{dir, name, info}, visit)
			}
			if err != nil {
				return err
			}
		}
	}
	return visit(f)
}

// isInArchive cuts a file as Put would, and looks for the blobs.
func (g *getter) isInArchive(f localFile) bool {
	file, err := f.dir.Open(f.base, f.Info)
	if err != nil {
		return false
	}
	defer file.Close()

	scratch := blob.Borrow()
	defer scratch.Release()

	for offset := int64(0); offset < f.Size; {
		data := scratch.Bytes[:min(blob.MaxSize, f.Size-offset)]
		if _, err := file.ReadAt(data, offset); err != nil {
			return false
		}

		data = data[:g.blobs.Sealer.Cut(data, true)]
		if offset += int64(len(data)); !g.blobs.Has(g.blobs.Sealer.Name(data)) {
			return false
		}
	}
	return !file.Changed()
}

// leadsToDirectory recognises a link by which the user keeps a part of the tree elsewhere.
func leadsToDirectory(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}
