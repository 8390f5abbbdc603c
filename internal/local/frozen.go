package local

import (
	"cmp"
	"errors"
	"math"
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
)

// Present stands for the state with all pending changes, where a batch is asked for.
const Present = math.MaxUint64 - 1

var errReloaded = errors.New("the index was loaded anew meanwhile; run the command again")

// Frozen is the catalog at one moment, with its pending changes and its history. It stays so
// while files change, and this home's gc keeps what its present needs. It is safe for concurrent use.
type Frozen struct {
	spool   *Spool
	base    *Snapshot
	pending liveRows
	reloads int
	held    uint64
}

// Freeze returns the catalog as it is now, until Close.
func (s *Spool) Freeze() (*Frozen, error) {
	// A commit that passes the spool is in no overlay, so it must not be half applied.
	s.writing.Lock()
	defer s.writing.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()

	if s.unusable != nil {
		return nil, s.unusable
	}

	// The head first: the snapshot then has at least that commit.
	f := &Frozen{spool: s, held: s.index.Head().Number, pending: s.live(nil), reloads: s.reloads}
	f.base, f.pending.overlay = s.index.Snapshot(), s.overlay.clone()
	s.held = append(s.held, f.held)

	return f, nil
}

// Held returns the oldest commit that a Frozen needs, or the greatest number if there is none.
func (s *Spool) Held() uint64 {
	s.mu.RLock()
	defer s.mu.RUnlock()

	return slices.Min(append([]uint64{math.MaxUint64}, s.held...))
}

// Close must follow the last read.
func (f *Frozen) Close() {
	s := f.spool
	s.mu.Lock()
	defer s.mu.Unlock()

	i := slices.Index(s.held, f.held)
	s.held = slices.Delete(s.held, i, i+1)
	f.base.Close()
}

// view holds no lock while it reads, so that a long scan delays no write. A reload empties the
// index under the snapshot, so what was read counts only if none has begun by the end.
func (f *Frozen) view(read func(*Snapshot) error) error {
	s := f.spool
	if err := s.view(func(*Snapshot) error { s.frozenReads.Add(1); return nil }); err != nil {
		return err
	}
	defer s.frozenReads.Done()

	err := read(&Snapshot{index: f.base.index, reader: f.base.reader})

	s.mu.RLock()
	defer s.mu.RUnlock()

	if s.reloads != f.reloads {
		return errReloaded
	}
	return err
}

func (f *Frozen) live(base *Snapshot) liveRows {
	rows := f.pending
	rows.base = base
	return rows
}

// View calls read with the rows of the present. Unless it returns nil, they may have been incomplete.
func (f *Frozen) View(read func(Rows) error) error {
	return f.view(func(base *Snapshot) error { return read(Rows{f.live(base)}) })
}

// ViewAt is View for the namespace after a batch that was kept.
func (f *Frozen) ViewAt(batch uint64, read func(Rows) error) error {
	if batch == Present {
		return f.View(read)
	}
	return f.view(func(base *Snapshot) error { return read(base.At(batch)) })
}

// Versions visits the committed versions of the rows with a prefix, and then those of the present,
// which last from Present on. Some of the committed ones may belong to no kept point.
func (f *Frozen) Versions(prefix string, visit func(catalog.Version) error) error {
	return f.view(func(base *Snapshot) error {
		err := base.Dump(prefix, func(v catalog.Version) error {
			v.Until = cmp.Or(v.Until, Present)
			return visit(v)
		})
		if err != nil {
			return err
		}

		return f.live(base).each(prefix, "", func(key string, value []byte) error {
			return visit(catalog.Version{Key: key, Value: value, Since: Present, Until: Present + 1})
		})
	})
}
