package local

import (
	"sync"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
)

const (
	// A page is read after this many lookups in it, which together cost a fraction of that.
	lookupsBeforePage = 4
	maxInodePages     = 64
	namesAhead        = 32
	maxRecentRows     = 1024
)

// inodePages serves a walk of a tree, which mostly meets neighbouring inodes together. One scan reads
// a page of them for the price of some twenty lookups. It belongs to one transaction, so it is never stale.
type inodePages struct {
	mu    sync.Mutex // guards pages and what they hold
	pages map[string]*inodePage
}

// inodePage has the rows whose keys differ only in the last byte.
type inodePage struct {
	lookups int
	values  *[256][]byte // nil until it is read
}

func isInodeKey(key string) bool {
	return len(key) == catalog.NumberedKeySize && key[:1] == catalog.InodePrefix
}

// get returns nil for a row that has to be looked up.
func (p *inodePages) get(s *Snapshot, key string) []byte {
	p.mu.Lock()
	defer p.mu.Unlock()

	prefix, last := key[:len(key)-1], key[len(key)-1]
	page := p.pages[prefix]
	if page == nil {
		if p.pages == nil || len(p.pages) == maxInodePages {
			p.pages = make(map[string]*inodePage)
		}
		page = new(inodePage)
		p.pages[prefix] = page
	}

	if page.lookups++; page.lookups == lookupsBeforePage {
		page.values = new([256][]byte)
		_ = s.scan(currentTable, prefix, "", func(v catalog.Version) error { // the lookup meets the same error
			if isInodeKey(v.Key) {
				page.values[v.Key[len(prefix)]] = v.Value
			}
			return nil
		})
	}

	if page.values == nil {
		return nil
	}
	return page.values[last]
}

// recentRows has the rows that are likely to be asked for next: a segment's record, which small files
// share, and the names that a directory has just listed, or that follow one which was looked up.
type recentRows struct {
	mu     sync.Mutex
	values map[string][]byte
}

func (r *recentRows) get(key string) []byte {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.values[key]
}

func (r *recentRows) add(key string, value []byte) {
	r.mu.Lock()
	defer r.mu.Unlock()

	if r.values == nil || len(r.values) == maxRecentRows {
		r.values = make(map[string][]byte)
	}
	r.values[key] = value
}

// addNextNames serves programs such as rsync, which look up a directory's names in order.
func (r *recentRows) addNextNames(s *Snapshot, key string) {
	left := namesAhead

	_ = s.scan(currentTable, key[:min(len(key), catalog.NumberedKeySize)], key, func(v catalog.Version) error { // a lookup meets the same error
		if r.add(v.Key, v.Value); left == 1 {
			return ErrStop
		}
		left--
		return nil
	})
}
