package transfer

import (
	"context"
	"fmt"
	"path"
	"syscall"

	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/paths"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// Remove is archive.Remove. It removes nothing unless it can remove all.
func (a *Copier) Remove(ctx context.Context, names []string, recursive bool, finish Finish) (Result, error) {
	if err := a.Tree.Writable(); err != nil {
		return Result{}, err
	}

	var doomed []tree.Name
	for _, name := range names {
		n, err := a.Tree.Find(name)
		switch {
		case err != nil:
		case n.Number == tree.Root || path.Base(name) == "." || path.Base(name) == "..":
			err = errkind.Invalidf("%q would be the archive's top, or a directory above the one named; name what is in it", name)
		case n.IsDir() && !recursive:
			err = fmt.Errorf("%q in the archive: %w; give -r to remove it with all that it holds", name, syscall.EISDIR)
		case !n.IsDir() && paths.NamesDirectory(name):
			err = fmt.Errorf("%q in the archive: %w", name, syscall.ENOTDIR)
		default:
			parent, base := path.Split(path.Join("/", name))
			n, err = a.Tree.Resolve(parent)
			doomed = append(doomed, tree.Name{Dir: n.Number, Name: base})
		}
		if err != nil {
			return Result{}, fmt.Errorf("nothing was removed: %w", err)
		}
	}

	v := newArrival(a, Options{})
	for _, name := range doomed {
		if err := v.remove(ctx, nil, name); err != nil {
			return Result{}, err
		}
	}
	return v.finish(ctx, finish)
}
