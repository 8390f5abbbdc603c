package archive

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/fmsrfs/fmsrfs/cache"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/damage"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// eachFile visits the regular files in or under some paths; all if there are none.
func (a *Archive) eachFile(ctx context.Context, paths []string, visit func(name string, n tree.Node) error) error {
	var walk func(name string, n tree.Node) error
	walk = func(name string, n tree.Node) error {
		if n.IsRegular() {
			return visit(name, n)
		} else if !n.IsDir() {
			return nil
		}

		return a.tree.EachEntry(n.Number, func(entry catalog.Entry) error {
			child, err := a.tree.Stat(entry.Inode)
			if isGone(err) {
				return nil
			} else if err != nil {
				return err
			}
			return errors.Join(walk(path.Join(name, entry.Name), child), ctx.Err())
		})
	}

	if len(paths) == 0 {
		paths = []string{""}
	}
	for _, name := range paths {
		n, err := resolve(a.tree, name)
		if err == nil {
			err = walk(strings.Join(tree.Split(name), "/"), n)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// eachLocation visits where a file's blobs lie. It fails with ErrLost if the
// catalog does not say.
func (a *Archive) eachLocation(n tree.Node, visit func(catalog.Location)) error {
	file, err := a.tree.Open(n.Number)
	if err != nil {
		return err
	}
	defer file.Close(context.Background())

	return file.EachExtents(func(extents []catalog.Extent) error {
		return a.spool.View(func(rows cache.Rows) error {
			for _, extent := range extents {
				at, err := rows.Location(extent.Blob)
				if errors.Is(err, cache.ErrNoRow) {
					return ErrLost
				} else if err != nil {
					return err
				}
				visit(at)
			}
			return nil
		})
	})
}

func (a *Archive) segmentsOf(ctx context.Context, paths []string) (scope, error) {
	used := make(map[segment.ID]bool)

	err := a.eachFile(ctx, paths, func(_ string, n tree.Node) error {
		err := a.eachLocation(n, func(at catalog.Location) { used[at.Segment] = true })
		if isGone(err) || errors.Is(err, ErrLost) {
			return nil
		}
		return err
	})
	return func(id segment.ID) bool { return used[id] }, err
}

// lostFiles lists the files of which some part is known to be unreadable.
func (a *Archive) lostFiles(ctx context.Context, paths []string, in scope) (names []string, err error) {
	if a.ledger.Summary().Lost == 0 && !a.identity.Gaps {
		return nil, nil
	}

	marks := make(map[segment.ID]damage.Mark)
	err = a.ledger.Each(func(id segment.ID, mark damage.Mark) error {
		if mark.HasLoss() && in(id) {
			marks[id] = mark
		}
		return nil
	})
	if err != nil {
		return nil, err
	}

	err = a.eachFile(ctx, paths, func(name string, n tree.Node) error {
		lost := false
		err := a.eachLocation(n, func(at catalog.Location) { lost = lost || marks[at.Segment].Loses(at) })

		if lost || errors.Is(err, ErrLost) {
			names = append(names, name)
		} else if !isGone(err) {
			return err
		}
		return nil
	})

	if len(names) == 0 && len(marks) > 0 && len(paths) == 0 {
		a.logger.Warn("no present file is affected, but some earlier versions may be unreadable until gc drops them")
	}
	slices.Sort(names)
	return slices.Compact(names), err
}

func lostError(files []string) error {
	return fmt.Errorf("%w: it affects %s; bring back any server that is blank, or copy what is lost in again",
		ErrLost, units.Count(int64(len(files)), "file"))
}

// publishLosses makes the catalog's loss rows agree with the ledger, which a
// Recover does not keep. It must not wait for the uploader, which calls it.
func (a *Archive) publishLosses() error {
	a.publishing.Lock()
	defer a.publishing.Unlock()

	known := make(map[string][]byte)

	if a.ledger.Summary().Lost > 0 {
		err := a.ledger.Each(func(id segment.ID, mark damage.Mark) error {
			if mark.HasLoss() {
				known[catalog.LossKey(id)] = catalog.Loss{Lost: mark.Lost, Spoilt: mark.Spoilt}.Encode()
			}
			return nil
		})
		if err != nil {
			return err
		}
	}

	var changes []catalog.Change
	err := a.spool.View(func(rows cache.Rows) error {
		return rows.Scan(catalog.LossPrefix, "", func(key string, value []byte) error {
			if known[key] == nil {
				changes = append(changes, catalog.Change{Key: key, Removed: true})
			} else if bytes.Equal(known[key], value) {
				delete(known, key)
			}
			return nil
		})
	})
	for key, value := range known {
		changes = append(changes, catalog.Change{Key: key, Value: value})
	}

	for _, change := range changes {
		if err != nil {
			break
		}
		err = a.spool.Update(func(u *cache.Update) error {
			u.Apply(change)
			return nil
		})
	}
	return err
}

// spoiltFiles fails if a file went to the servers already damaged. No server is to
// blame, so nothing else would keep a Sync from vouching for it.
func (a *Archive) spoiltFiles(ctx context.Context) error {
	if a.ledger.Summary().Lost == 0 {
		return nil
	}

	spoilt := make(map[segment.ID]bool)
	err := a.ledger.Each(func(id segment.ID, mark damage.Mark) error {
		if len(mark.Spoilt) > 0 {
			spoilt[id] = true
		}
		return nil
	})
	if err != nil || len(spoilt) == 0 {
		return err
	}

	names, err := a.lostFiles(ctx, []string{"/"}, func(id segment.ID) bool { return spoilt[id] })
	if len(names) > 0 {
		return errorOf(ErrLost, "the local disk spoilt %s before the upload, such as %q; `fmsrfs fsck` lists what to copy in again",
			units.Count(int64(len(names)), "file"), names[0])
	}
	return err
}
