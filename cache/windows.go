package cache

import (
	"encoding/hex"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"

	"github.com/fmsrfs/fmsrfs/internal/local/volume"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// Window names an aligned piece of a segment.
type Window struct {
	Segment segment.ID
	Index   int
}

func (w Window) fileName() string { return fmt.Sprintf("%s-%d", w.Segment, w.Index) }

func parseWindow(name string) (w Window, ok bool) {
	id, index, _ := strings.Cut(name, "-")
	raw, _ := hex.DecodeString(id) // the comparison below catches any failure
	copy(w.Segment[:], raw)
	w.Index, _ = strconv.Atoi(index)
	return w, w.fileName() == name
}

// ReadCache keeps windows of segments on disk, a file each. They are sealed
// blobs, which are authenticated on every use. So the cache needs no syncs and
// no checksums, and every failure in it is just a miss.
type ReadCache struct {
	dir   string
	limit int64
	space *volume.Space

	scan sync.Once // on first use, so that mounting does not wait for it

	mu    sync.Mutex // guards files
	files lru[Window, struct{}]
}

// NewReadCache returns a cache of at most limit bytes in dir.
func NewReadCache(dir string, limit int64, space *Space) *ReadCache {
	c := &ReadCache{dir: dir, limit: limit, space: (*volume.Space)(space)}

	volume.ShedWith(c.space, func() { c.trim(0) })
	return c
}

func (c *ReadCache) lock() {
	c.mu.Lock()
	c.scan.Do(func() {
		entries, _ := os.ReadDir(c.dir)
		for _, entry := range entries {
			info, err := entry.Info()
			if w, ok := parseWindow(entry.Name()); ok && err == nil {
				c.files.add(w, struct{}{}, info.Size())
			}
		}
	})
}

func (c *ReadCache) path(w Window) string { return filepath.Join(c.dir, w.fileName()) }

// Get fills buf with a window, and reports whether it could.
func (c *ReadCache) Get(w Window, buf []byte) bool {
	c.lock()
	_, found := c.files.get(w)
	c.mu.Unlock()
	if !found {
		return false
	}

	file, err := os.Open(c.path(w))
	if err != nil {
		return false
	}
	defer file.Close()

	_, err = io.ReadFull(file, buf)
	return err == nil
}

// Put keeps a window if there is room.
func (c *ReadCache) Put(w Window, data []byte) {
	size := int64(len(data))
	if size > c.limit || !volume.RoomToCache(c.space, size) {
		return
	}

	if os.WriteFile(c.path(w), data, 0o600) != nil {
		c.Drop(w)
		return
	}

	c.lock()
	c.files.add(w, struct{}{}, size)
	c.mu.Unlock()
	c.trim(c.limit)
}

// Drop forgets a window.
func (c *ReadCache) Drop(w Window) {
	c.lock()
	defer c.mu.Unlock()

	c.files.remove(w)
	_ = os.Remove(c.path(w))
}

func (c *ReadCache) trim(limit int64) {
	c.lock()
	removed := c.files.trim(limit)
	c.mu.Unlock()

	for _, item := range removed {
		_ = os.Remove(c.path(item.key))
	}
}

// Limit returns the most bytes that the cache holds.
func (c *ReadCache) Limit() int64 { return c.limit }

// Size returns the bytes in the cache.
func (c *ReadCache) Size() int64 {
	c.trim(c.limit)

	c.lock()
	defer c.mu.Unlock()
	return c.files.size
}

// Space rations the free space of the home's disk, of which the read cache gets the rest.
type Space volume.Space

// NewSpace watches the disk that holds home.
func NewSpace(home string) *Space { return (*Space)(volume.NewSpace(home)) }
