package transfer

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"sync"

	"github.com/fmsrfs/fmsrfs/internal/base/localfs"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

const (
	// A page has the marks of neighbouring inodes, which a walk mostly meets together.
	inodesPerPage = 256
	markSize      = 1 + 8 // place in the page, fingerprint
	maxPages      = 2048  // in memory
)

// The home has a table for the files that were read, and one for those that were restored.
const (
	sourcesTable = "sources"
	copiesTable  = "copies"
)

// memo remembers which local file was found to have an archived file's content, so that neither
// need be read again until one of them changes. Losing it costs only that reading.
type memo struct {
	notes local.Notes[[]byte]

	mu    sync.Mutex // guards the fields below
	pages map[uint64]*page
}

type page struct {
	marks [inodesPerPage]uint64
	dirty bool
}

func newMemo(index *local.Index, table string) *memo {
	return &memo{notes: local.NotesOf[[]byte](index, table), pages: make(map[uint64]*page)}
}

// fingerprint changes with either file. The device is left out, since it can change at a
// restart. The time of change is the part that no program can set back.
func fingerprint(n tree.Node, file localfs.Info) uint64 {
	var buf [7 * 8]byte
	facts := buf[:0]

	for _, fact := range []int64{
		int64(file.ID.Inode), file.Size, file.Modified.UnixNano(), file.Changed.UnixNano(), n.Stored, int64(n.Sum), n.Xattrs,
	} {
		facts = binary.BigEndian.AppendUint64(facts, uint64(fact))
	}

	sum := sha256.Sum256(facts)
	return binary.BigEndian.Uint64(sum[:]) | 1
}

func (m *memo) has(n tree.Node, file localfs.Info) bool {
	m.mu.Lock()
	defer m.mu.Unlock()

	return m.page(n.Number).marks[n.Number%inodesPerPage] == fingerprint(n, file)
}

func (m *memo) add(n tree.Node, file localfs.Info) {
	m.mu.Lock()
	defer m.mu.Unlock()

	p, mark := m.page(n.Number), fingerprint(n, file)
	p.dirty = p.dirty || p.marks[n.Number%inodesPerPage] != mark
	p.marks[n.Number%inodesPerPage] = mark
}

func pageKey(inode uint64) string { return catalog.Key("", inode/inodesPerPage) }

func (m *memo) page(inode uint64) *page {
	p := m.pages[inode/inodesPerPage]
	if p != nil {
		return p
	}
	if len(m.pages) == maxPages {
		m.store()
	}

	p = new(page)
	stored, _ := m.notes.Get(pageKey(inode)) // then the files are read
	for ; len(stored) >= markSize; stored = stored[markSize:] {
		p.marks[stored[0]] = binary.BigEndian.Uint64(stored[1:])
	}

	m.pages[inode/inodesPerPage] = p
	return p
}

func (m *memo) save() {
	m.mu.Lock()
	defer m.mu.Unlock()

	m.store()
}

func (m *memo) store() {
	changed := make(map[string]*[]byte)
	for number, p := range m.pages {
		var stored []byte
		for i := 0; p.dirty && i < inodesPerPage; i++ {
			if p.marks[i] != 0 {
				stored = binary.BigEndian.AppendUint64(append(stored, byte(i)), p.marks[i])
			}
		}

		if key := pageKey(number * inodesPerPage); stored != nil {
			changed[key] = &stored
		} else if p.dirty {
			changed[key] = nil
		}
	}

	if clear(m.pages); len(changed) > 0 {
		_ = m.notes.SetAll(changed) // then the files are read next time
	}
}

// ForgetRemoved drops the marks of the inodes that the catalog no longer has.
func (a *Copier) ForgetRemoved() error {
	snapshot := a.Index.Snapshot()
	defer snapshot.Close()

	return errors.Join(
		newMemo(a.Index, sourcesTable).keepOnly(snapshot.Rows()),
		newMemo(a.Index, copiesTable).keepOnly(snapshot.Rows()))
}

func (m *memo) keepOnly(rows local.Rows) error {
	defer m.store()

	last, err := rows.Number(catalog.LastInodeKey)
	if err != nil {
		return err
	}

	return m.notes.Each(func(key string, _ []byte) error {
		first := binary.BigEndian.Uint64([]byte(key)) * inodesPerPage
		if first+inodesPerPage > last {
			return nil // some of its inodes may be pending
		}

		p, kept := m.page(first), page{}
		err := rows.Scan(catalog.Key(catalog.InodePrefix, first)[:catalog.NumberedKeySize-1], "", func(key string, _ []byte) error {
			i := catalog.KeyNumber(key) % inodesPerPage
			kept.marks[i] = p.marks[i]
			return nil
		})
		if err == nil && kept.marks != p.marks {
			p.marks, p.dirty = kept.marks, true
		}
		return err
	})
}
