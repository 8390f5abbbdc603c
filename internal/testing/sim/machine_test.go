package sim

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"hash/fnv"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/cloudio"
)

// machine is a home, and the process that may have it open.
type machine struct {
	w       *world
	dir     string
	archive *archive.Archive
	options archive.Options
	ctx     context.Context // of its process
	cancel  context.CancelFunc
	backups []string
	// whole is a backup that was made together with ownServer.
	whole     string
	ownServer objects
	ownNumber int
	follows   bool
	// source is what the local tree holds that is backed up here.
	source    map[string]*content
	sourceDir string
	// settings are what the user can put back in a damaged config.toml.
	settings []byte

	// expected is what this home must show under a name; nil for no file. owed is what was
	// written here, and must reach the archive under some name or be reported.
	expected map[string]*content
	owed     map[*content]bool

	mu sync.Mutex // guards the fields below
	// The process is killed at its killAt-th change of a server. image is then its home at that moment.
	killAt int
	image  string
	// cutOff are the places that this machine alone cannot reach.
	cutOff  map[string]bool
	jitter  *rand.Rand
	onShard func()
	changes int
}

func (w *world) newMachine() *machine {
	m := &machine{w: w, dir: w.newDir(), cutOff: make(map[string]bool)}
	m.forget()
	return m
}

func (m *machine) forget() {
	m.expected, m.owed = make(map[string]*content), make(map[*content]bool)
}

func (m *machine) edit(change func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	change()
}

// start begins a process.
func (m *machine) start() context.Context {
	m.ctx, m.cancel = context.WithCancel(m.w.process(func(url string) cloudio.Store {
		return m.w.backend(link{place: m.w.place(url), url: url, plain: m.w.setup.Plain, watch: m.watch})
	}))
	return m.ctx
}

func (m *machine) watch(r request) (err error) {
	var (
		dies    bool
		delay   time.Duration
		onShard func()
	)

	m.edit(func() {
		if m.image != "" || m.cutOff[r.url] {
			err = refused("no route to host")
			return
		}

		if r.changes {
			m.changes++
			m.killAt--
			if dies = m.killAt == 0; dies {
				m.image = m.dir + ".killed"
			}
		} else if strings.HasPrefix(r.name, "data/") {
			onShard, m.onShard = m.onShard, nil
		}
		if m.jitter != nil {
			delay = time.Duration(m.jitter.IntN(1000)) * time.Microsecond
		}
	})

	if dies {
		return m.die()
	}
	if onShard != nil {
		onShard()
	}
	time.Sleep(delay)
	return err
}

// die copies the home while the rest of the process stands still, as far as it is waiting.
func (m *machine) die() error {
	m.edit(func() { m.killAt = 0 })
	if err := copyHome(m.dir, m.dir+".killed"); err != nil {
		panic(err)
	}

	m.cancel()
	return refused("killed")
}

// bury ends a process that was killed, and leaves its home as it was at that moment.
func (m *machine) bury() (killed bool) {
	var image string
	if m.edit(func() { image = m.image }); image == "" {
		return false
	}

	synctest.Wait()
	m.w.note("killed")
	if m.archive != nil {
		_ = m.archive.Close() // all that it does from here on is thrown away
	}
	synctest.Wait()

	m.archive = nil
	m.w.must(errors.Join(os.RemoveAll(m.dir), os.Rename(image, m.dir)))
	m.edit(func() { m.image = "" })
	return true
}

func (m *machine) kill() {
	if m.bury() || m.archive == nil {
		return
	}

	m.edit(func() { m.image = m.dir + ".killed" })
	_ = m.die()
	m.bury()
}

func (m *machine) open() (err error) {
	if m.bury(); m.archive == nil {
		if m.archive, err = archive.Open(m.start(), m.dir, m.options); err != nil {
			m.w.note("open: %v", err)
		}
	}
	return err
}

func (m *machine) close() {
	if m.bury() || m.archive == nil {
		return
	}

	err := m.archive.Close()
	m.archive = nil
	if !m.bury() {
		m.w.must(err)
	}
}

var errKilled = errors.New("killed")

// do runs a command on the open home.
func (m *machine) do(name string, command func(context.Context, *archive.Archive) error) error {
	if err := m.open(); err != nil {
		return err
	}
	return m.finish(name, m.limited(func(ctx context.Context) error { return command(ctx, m.archive) }))
}

var errStuck = errors.New("stuck")

// limited gives the command no deadline, which would make sync keep trying.
func (m *machine) limited(command func(context.Context) error) error {
	ctx, cancel := context.WithCancelCause(m.ctx)
	defer cancel(nil)
	defer time.AfterFunc(patience, func() { cancel(errStuck) }).Stop()

	if err := command(ctx); !errors.Is(context.Cause(ctx), errStuck) {
		return err
	}
	return errStuck
}

func (m *machine) finish(name string, err error) error {
	if m.bury() {
		return errKilled
	}

	m.w.note("%s in home %s: %v", name, filepath.Base(m.dir), cmp.Or(err, errors.New("ok")))
	if errors.Is(err, errStuck) {
		m.w.fail("commands end", "%s", name)
	}
	return err
}

// status is what `fmsrfs status` shows. It is false if the home cannot be opened.
func (m *machine) status(probe bool) (s archive.Status, ok bool) {
	if m.open() != nil {
		return s, false
	}

	s, err := m.archive.Status(m.ctx, archive.StatusOptions{Probe: probe})
	return s, !m.bury() && err == nil
}

func urlsOf(s archive.Status) (urls []string) {
	for _, server := range s.Servers {
		urls = append(urls, server.URL)
	}
	return urls
}

// copyHome copies a home but for its cache. A home in use can change under the copy, which a
// kill would not show, so it is copied until two passes agree.
func copyHome(from, to string) error {
	var last uint64

	for {
		if err := errors.Join(os.RemoveAll(to), os.Mkdir(to, 0o700)); err != nil {
			return err
		}

		sum := fnv.New64a()
		err := filepath.WalkDir(from, func(path string, entry fs.DirEntry, err error) error {
			target := to + strings.TrimPrefix(path, from)

			switch {
			case errors.Is(err, fs.ErrNotExist) || path == from:
				return nil
			case err != nil:
				return err
			case entry.IsDir() && entry.Name() == "cache":
				return fs.SkipDir
			case entry.IsDir():
				return os.Mkdir(target, 0o700)
			}
			return copySparse(path, target, sum)
		})
		if err != nil || sum.Sum64() == last {
			return err
		}
		last = sum.Sum64()
	}
}

// copySparse skips the hole at the end of Badger's logs.
func copySparse(from, to string, sum io.Writer) error {
	source, err := os.Open(from)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer source.Close()

	size, err := source.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}

	var used int64
	for {
		start, err := source.Seek(used, unix.SEEK_DATA)
		if err != nil {
			break // there is no more
		}
		if used, err = source.Seek(start, unix.SEEK_HOLE); err != nil {
			break
		}
	}

	data := make([]byte, used)
	n, _ := source.ReadAt(data, 0) // it may have shrunk
	_, _ = fmt.Fprintln(sum, from, size, crc32.ChecksumIEEE(data[:n]))
	return errors.Join(os.WriteFile(to, data[:n], 0o600), os.Truncate(to, size))
}

func (m *machine) canRead(url string) (can bool) {
	p := m.w.place(url)
	p.edit(func() { can = !p.away && p.readsAll() })
	m.edit(func() { can = can && !m.cutOff[url] })
	return can
}

func (m *machine) canWrite(url string) (can bool) {
	p := m.w.place(url)
	p.edit(func() { can = !p.readOnly && p.capacity == 0 })
	return can && m.canRead(url)
}
