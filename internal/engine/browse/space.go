package browse

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

const (
	// maxBlobs bounds those in memory. More are counted in several passes, each over a range of IDs.
	maxBlobs = 1 << 20
	// Up to this many inodes and blobs, a status measures anew after each commit.
	smallArchive = 100_000
)

// Space is the bytes of blobs, each counted once, before they are coded.
type Space struct {
	// Live blobs are those of present files. Only earlier versions need the others.
	Live    int64 `json:"live"`
	History int64 `json:"history"`
}

// Part is the space of one name in a directory.
type Part struct {
	Name string
	Space
}

// Usage returns what a path takes, and how that divides among the names in it. A blob that
// several of them share counts for the first.
func (b *Browser) Usage(ctx context.Context, name string) (total Space, parts []Part, err error) {
	v, err := b.look(ctx)
	if err != nil {
		return total, nil, err
	}
	defer v.Close()

	stays, err := v.staysAt(name)
	if err != nil {
		return total, nil, err
	}
	children, err := v.children(stays, "")
	if err != nil {
		return total, nil, err
	}
	names := slices.Sorted(maps.Keys(children))

	spaces, err := v.tally(ctx, len(names)+1, func(use func(blob.ID, claim) error) error {
		for part, name := range names {
			visit := func(_ *tree.Trail, _ string, stays []stay) error { return v.eachBlobOf(stays, part, use) }
			if err := errors.Join(visit(nil, name, children[name]), v.walk(ctx, nil, children[name], visit)); err != nil {
				return err
			}
		}
		return v.eachBlobOf(stays, len(names), use)
	})

	for i, space := range spaces {
		total.Live, total.History = total.Live+space.Live, total.History+space.History
		if i < len(names) {
			parts = append(parts, Part{names[i], space})
		}
	}
	return total, parts, err
}

// claim is a use of a blob.
type claim struct {
	part int32
	live bool
}

func (v *view) eachBlobOf(stays []stay, part int, use func(blob.ID, claim) error) error {
	present := make(map[uint64]bool)
	for _, s := range stays {
		if !s.isDir {
			present[s.inode] = present[s.inode] || s.isPresent()
		}
	}

	for inode, isPresent := range present {
		err := v.eachBlob(catalog.Key(catalog.ExtentPrefix, inode), func(id blob.ID, live bool) error {
			return use(id, claim{int32(part), live && isPresent})
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// eachBlob visits the blobs of the kept extents whose keys have a prefix.
func (v *view) eachBlob(prefix string, visit func(id blob.ID, live bool) error) error {
	return v.Versions(prefix, func(row catalog.Version) error {
		extent, err := catalog.DecodeExtent(row.Key, row.Value)
		if err != nil || !v.kept.Needs(row) {
			return err
		}
		return visit(extent.Blob, row.Since == local.Present)
	})
}

var errTooMany = errors.New("too many blobs for one pass")

// tally adds up the blobs that scan names, by their parts. It may run scan several times.
func (v *view) tally(ctx context.Context, parts int, scan func(use func(blob.ID, claim) error) error) ([]Space, error) {
	const prefixes = 256
	spaces := make([]Space, parts)

	for first, width := 0, prefixes; first < prefixes; {
		claims := make(map[blob.ID]claim)
		err := scan(func(id blob.ID, c claim) error {
			if old, seen := claims[id]; first <= int(id[0]) && int(id[0]) < first+width && (!seen || (c.live && !old.live)) {
				claims[id] = c
			}
			if len(claims) > maxBlobs && width > 1 {
				return errTooMany
			}
			return ctx.Err()
		})
		if errors.Is(err, errTooMany) {
			width /= 2
			continue
		}

		if err = cmp.Or(err, v.addUp(claims, spaces)); err != nil {
			return nil, err
		}
		first += width
	}
	return spaces, nil
}

func (v *view) addUp(claims map[blob.ID]claim, spaces []Space) error {
	return v.View(func(rows local.Rows) error {
		for id, c := range claims {
			at, err := rows.Location(id)
			if err != nil && !errors.Is(err, local.ErrNoRow) {
				return err
			}

			if c.live {
				spaces[c.part].Live += int64(at.Length)
			} else {
				spaces[c.part].History += int64(at.Length)
			}
		}
		return nil
	})
}

// measured is the whole archive's space, when its segments held DataBytes.
type measured struct {
	Space
	DataBytes int64 `json:"data_bytes"`
}

type spaceCache struct {
	mu      sync.Mutex // admits one measurement at a time, and guards the fields below
	last    Space
	head    catalog.Hash
	updates uint64
}

// Space returns what the whole archive takes, whose segments hold dataBytes. A large one takes long
// to measure, so all that it has gained since NoteSpace counts as live.
func (b *Browser) Space(ctx context.Context, dataBytes int64) (Space, error) {
	if b.isLarge(dataBytes) {
		last, err := b.note().Get()
		last.Live = max(last.Live+dataBytes-last.DataBytes, 0)
		return last.Space, err
	}

	c := &b.space
	c.mu.Lock()
	defer c.mu.Unlock()

	if head, updates := b.Index.Head().Hash, b.Spool.Updates(); c.head != head || c.updates != updates {
		space, err := b.measure(ctx)
		if err != nil {
			return space, err
		}
		c.last, c.head, c.updates = space, head, updates
	}
	return c.last, nil
}

// NoteSpace brings a large archive's Space up to date with what gc has found.
func (b *Browser) NoteSpace(space Space, dataBytes int64) error {
	if !b.isLarge(dataBytes) {
		return nil
	}
	return b.note().Set(measured{space, dataBytes})
}

func (b *Browser) note() local.Note[measured] { return local.NoteOf[measured](b.Index, "space") }

func (b *Browser) isLarge(dataBytes int64) bool {
	inodes, _ := b.Tree.Inodes() // a measurement meets the error again
	return int64(inodes)+dataBytes/blob.MinSize > smallArchive
}

func (b *Browser) measure(ctx context.Context) (Space, error) {
	v, err := b.lookAsIs()
	if err != nil {
		return Space{}, err
	}
	defer v.Close()

	spaces, err := v.tally(ctx, 1, func(use func(blob.ID, claim) error) error {
		return v.eachBlob(catalog.ExtentPrefix, func(id blob.ID, live bool) error { return use(id, claim{live: live}) })
	})
	if err != nil {
		return Space{}, err
	}
	return spaces[0], nil
}
