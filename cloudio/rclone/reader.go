package rclone

import (
	"context"
	"net/http"
	"sync"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio/internal/web"
	"github.com/fmsrfs/fmsrfs/internal/base/flow"
)

const (
	// A shorter read is a look at an object's end, which must not go by a remembered size.
	minRereadSize = 1 << 10
	// rclone forgets no object, so it is replaced after this many, and when they may be stale.
	maxReaderObjects = 10_000
	readerLife       = 10 * time.Minute
)

// reader is a second rclone, for reads within large objects in buckets. The first one looks an
// object up for each read, which doubles the bill. This one serves restic's protocol, since there
// rclone remembers what it has looked up.
type reader struct {
	mu      sync.Mutex // guards the fields below
	current *generation
	off     bool // the Store is closed, or this rclone cannot serve that way
}

type generation struct {
	*child
	born  time.Time
	names map[string]bool
	users sync.WaitGroup
}

// readAgain reports whether it has filled buf. Whatever else happens is left to the first
// rclone, whose answers tell more.
func (s *store) readAgain(ctx context.Context, name string, offset int64, buf []byte) bool {
	if offset == 0 || len(buf) < minRereadSize {
		return false
	}
	if features, err := s.getFeatures(ctx); err != nil || !features.BucketBased {
		return false
	}

	g, known := s.reader.use(name, func() *child {
		return spawn(s.environment(), []string{
			"serve", "restic", "--addr=127.0.0.1:0", "--append-only", "--cache-objects", "--htpasswd=", "--baseurl=", "--stdio=false",
			"--private-repos=false", "--server-write-timeout=24h", s.config.Remote,
		})
	})
	if g == nil {
		return false
	}
	defer g.users.Done()

	if flow.Count(ctx, 1); !known {
		flow.Count(ctx, 1)
	}
	response, err := g.send(ctx, s.downloads, "/"+name, web.RangeRequest(offset, len(buf)))
	if err != nil {
		return false
	}
	defer web.Discard(response)

	if response.StatusCode != http.StatusPartialContent {
		return false
	}
	n, err := web.ReadRange(response, offset, buf)

	return err == nil && n == len(buf)
}

// use returns the child to ask, with one more user, and whether it has met the name.
func (r *reader) use(name string, start func() *child) (_ *generation, known bool) {
	r.mu.Lock()
	defer r.mu.Unlock()

	g := r.current
	if r.off = r.off || (g != nil && g.gone() && g.address == ""); r.off {
		return nil, false
	}

	if g == nil || g.gone() || len(g.names) >= maxReaderObjects || time.Since(g.born) > readerLife {
		if g != nil {
			go g.retire()
		}
		g = &generation{child: start(), born: time.Now(), names: make(map[string]bool)}
		r.current = g
	}

	known, g.names[name] = g.names[name], true
	g.users.Add(1)

	return g, known
}

func (g *generation) retire() {
	g.users.Wait()
	g.stop()
}

func (r *reader) close() {
	r.mu.Lock()
	defer r.mu.Unlock()

	if r.off = true; r.current != nil {
		r.current.stop()
	}
}
