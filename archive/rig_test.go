package archive

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/engine/inject"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/servers"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

const (
	kib = 1 << 10
	mib = 1 << 20
)

// The race detector is slow at a full-sized index's memory. The tests on the binary use that.
func init() { local.Miniaturize() }

// rig is an open archive on directories, each behind a fault injector.
type rig struct {
	*Archive
	t       *testing.T
	ctx     context.Context
	dir     string // the home
	urls    []string
	faults  []*faults.Store
	options Options
	hooks   inject.Hooks
	// wrap, if set, comes between each server and its fault injector.
	wrap wrapper
	seed uint64
	// removed counts the first servers, which have no place in urls.
	removed int
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err, kind error) {
	t.Helper()
	if !errors.Is(err, kind) {
		t.Fatalf("got error %v, want %v", err, kind)
	}
}

func directories(t testing.TB, n int) (urls []string) {
	root := t.TempDir()
	for i := range n {
		urls = append(urls, filepath.Join(root, strconv.Itoa(i+1)))
	}
	return urls
}

func newRig(t *testing.T) *rig { return newRigOn(t, InitOptions{URLs: directories(t, 4)}, Options{}) }

// newSmallRig has small segments, so that a little data makes many.
func newSmallRig(t *testing.T) *rig {
	r := newRig(t)
	r.hooks.SegmentSize = 64 * kib
	r.reopen()
	return r
}

func newRigOn(t *testing.T, init InitOptions, options Options) *rig {
	t.Helper()
	r := &rig{t: t, ctx: t.Context(), dir: filepath.Join(t.TempDir(), "home"), urls: init.URLs, options: options, seed: testenv.Seed(t)}

	_, err := Init(r.ctx, r.dir, init)
	must(t, err)
	r.open()
	return r
}

func (r *rig) open() {
	r.t.Helper()
	must(r.t, r.tryOpen())
}

type wrapper func(number int, store cloudio.Store) cloudio.Store

// dialing returns a context under which the engine reaches each numbered server through wrap.
func dialing(ctx context.Context, hooks inject.Hooks, wrap wrapper) context.Context {
	hooks.Dial = func(number int, url string, o dial.Options) (*dial.Connection, error) {
		connection, err := dial.Open(url, o)
		if err == nil && number > 0 {
			connection.Store = wrap(number, connection.Store)
		}
		return connection, err
	}
	return inject.With(ctx, hooks)
}

func (r *rig) tryOpen() error {
	r.faults = make([]*faults.Store, len(r.urls)+r.removed)

	a, err := Open(dialing(r.ctx, r.hooks, func(number int, store cloudio.Store) cloudio.Store {
		if r.wrap != nil {
			store = r.wrap(number, store)
		}
		r.faults[number-1] = faults.Wrap(store)
		return r.faults[number-1]
	}), r.dir, r.options)

	if err == nil {
		r.Archive = a
		r.t.Cleanup(func() { _ = a.Close() })
	}
	return err
}

// reopen also drops every cache, so that reads go to the servers.
func (r *rig) reopen() {
	r.t.Helper()
	must(r.t, r.Close())
	must(r.t, os.RemoveAll(filepath.Join(r.dir, "cache")))
	r.open()
}

func (r *rig) configure(edit func(*config.Config)) {
	r.t.Helper()
	settings := r.settings
	settings.Servers = slices.Clone(settings.Servers)
	for i, url := range r.remote.Pool.URLsByNumber() {
		settings.Servers[i].URL = url
	}

	edit(&settings)
	must(r.t, config.Write(r.home.Config(), settings))
	r.reopen()
}

// recovered returns a new home of the same archive, built from some of the URLs.
func (r *rig) recovered(o RecoverOptions) *rig { r.t.Helper(); return r.recoveredIn(r.ctx, o) }

func (r *rig) recoveredIn(ctx context.Context, o RecoverOptions) *rig {
	r.t.Helper()
	other := &rig{t: r.t, ctx: r.ctx, dir: filepath.Join(r.t.TempDir(), "home"), urls: r.urls, removed: r.removed, seed: r.seed + 1<<32}
	other.hooks.SegmentSize = r.hooks.SegmentSize

	if o.URLs == nil {
		o.URLs = r.urls
	}
	if o.Passphrase == "" {
		o.KeyFile = r.home.Key()
	}
	_, err := Recover(ctx, other.dir, o)
	must(r.t, err)

	other.open()
	return other
}

func (r *rig) follower() *rig { return r.recovered(RecoverOptions{ReadOnly: true}) }

// random returns bytes that no other call returns.
func (r *rig) random(size int) []byte {
	r.seed++
	return testenv.Bytes(r.seed, size)
}

func (r *rig) tryWrite(name string, data []byte) error {
	n, err := r.tree.Lookup(tree.Root, name)
	if errors.Is(err, fs.ErrNotExist) {
		n, err = r.tree.Create(tree.Root, name, tree.Spec{Mode: syscall.S_IFREG | 0o644})
	} else if err == nil {
		_, err = r.tree.SetAttrs(r.ctx, n.Number, tree.Attrs{Size: new(int64(0))})
	}
	if err != nil {
		return err
	}
	return r.tryWriteAt(name, data, 0)
}

func (r *rig) tryWriteAt(name string, data []byte, offset int64) error {
	file, err := r.openFile(r.tree, name)
	if err != nil {
		return err
	}

	for piece := range slices.Chunk(data, 128*kib) {
		if err == nil {
			err = file.WriteAt(r.ctx, piece, offset)
		}
		offset += int64(len(piece))
	}
	return errors.Join(err, file.Flush(r.ctx), file.Close(r.ctx))
}

func (r *rig) openFile(files *tree.Tree, name string) (*tree.File, error) {
	n, err := files.Resolve(name)
	if err != nil {
		return nil, err
	}
	return files.Open(n.Number)
}

// store writes a new random file, and returns its content.
func (r *rig) store(name string, size int) []byte {
	r.t.Helper()
	data := r.random(size)
	must(r.t, r.tryWrite(name, data))
	return data
}

// storeAll writes and syncs some random files.
func (r *rig) storeAll(prefix string, count, size int) files {
	r.t.Helper()
	all := files{}
	for i := range count {
		all[prefix+strconv.Itoa(i)] = r.store(prefix+strconv.Itoa(i), size)
	}
	r.sync()
	return all
}

func (r *rig) remove(name string) {
	r.t.Helper()
	n, err := r.tree.Lookup(tree.Root, name)
	must(r.t, errors.Join(err, r.tree.Unlink(tree.Root, name), r.tree.Forget(n.Number)))
}

func (r *rig) sync() SyncResult {
	r.t.Helper()
	result, err := r.Sync(r.ctx)
	must(r.t, err)
	return result
}

func (r *rig) readRange(name string, at Point, offset int64, size int) ([]byte, error) {
	view, err := r.treeAt(r.ctx, at)
	if err != nil {
		return nil, err
	}
	file, err := r.openFile(view, name)
	if err != nil {
		return nil, err
	}
	defer file.Close(r.ctx)

	var data []byte
	for buf := make([]byte, min(size, 256*kib)); len(data) < size; {
		n, err := file.ReadAt(r.ctx, buf[:min(len(buf), size-len(data))], offset+int64(len(data)))
		if err != nil {
			return nil, err
		} else if n == 0 {
			break
		}
		data = append(data, buf[:n]...)
	}
	return data, nil
}

func (r *rig) read(name string) ([]byte, error) { return r.readRange(name, Point{}, 0, 1<<30) }

// files are contents by name.
type files map[string][]byte

func (r *rig) verify(want files) { r.t.Helper(); r.verifyAt(Point{}, want) }

func (r *rig) verifyAt(at Point, want files) {
	r.t.Helper()
	for name, data := range want {
		got, err := r.readRange(name, at, 0, len(data)+1)
		if err != nil || !bytes.Equal(got, data) {
			r.t.Fatalf("%s: read %d bytes with error %v, want the %d written", name, len(got), err, len(data))
		}
	}
}

func (r *rig) names(at Point) (names []string) {
	r.t.Helper()
	must(r.t, r.List(r.ctx, "/", ListOptions{At: at}, func(e Entry) error {
		names = append(names, e.Name)
		return nil
	}))
	return names
}

func (r *rig) healthy() {
	r.t.Helper()
	if result, err := r.Check(r.ctx, CheckOptions{Full: true}); err != nil || !result.Healthy {
		r.t.Fatalf("a full check found %+v, %v", result, err)
	}
}

func (r *rig) repair(numbers ...int) RepairResult {
	r.t.Helper()
	var o RepairOptions
	for _, number := range numbers {
		o.Servers = append(o.Servers, RepairTarget{Server: number})
	}

	result, err := r.Repair(r.ctx, o)
	must(r.t, err)
	return result
}

func (r *rig) status() Status {
	r.t.Helper()
	status, err := r.Status(r.ctx, StatusOptions{Probe: true})
	must(r.t, err)
	return status
}

// traffic returns what work moved to and from the servers.
func (r *rig) traffic(work func()) cloudio.Usage {
	before := r.remote.Pool.Usage()
	work()
	after := r.remote.Pool.Usage()
	return cloudio.Usage{
		BytesRead: after.BytesRead - before.BytesRead, BytesWritten: after.BytesWritten - before.BytesWritten,
		Requests: after.Requests - before.Requests,
	}
}

// wipe leaves the servers' directories empty, as an unplugged disk does.
func (r *rig) wipe(numbers ...int) {
	for _, number := range numbers {
		must(r.t, errors.Join(os.RemoveAll(r.urls[number-1]), os.Mkdir(r.urls[number-1], 0o700)))
	}
}

func (r *rig) takeDown(numbers ...int) {
	for _, number := range numbers {
		r.faults[number-1].Before(faults.Fail(faults.ErrInjected))
	}
}

func (r *rig) bringBack() {
	for _, store := range r.faults {
		store.Heal()
	}
}

// objects returns the paths of a server's objects under a prefix, in order.
func (r *rig) objects(number int, prefix string) (paths []string) {
	root := r.urls[number-1]
	must(r.t, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && strings.HasPrefix(path, root+"/"+prefix) {
			paths = append(paths, path)
		}
		return err
	}))
	return paths
}

func (r *rig) allObjects(prefix string) (paths []string) {
	for number := range r.urls {
		paths = append(paths, r.objects(number+1, prefix)...)
	}
	return paths
}

func (r *rig) storedBytes() (total int64) {
	for _, path := range r.allObjects("") {
		if strings.Contains(path, servers.ReserveDir) {
			continue // it has a test in package servers
		}

		info, err := os.Stat(path)
		must(r.t, err)
		total += info.Size()
	}
	return total
}

func (r *rig) alter(paths []string, edit func(data []byte)) {
	r.t.Helper()
	if len(paths) == 0 {
		r.t.Fatal("there is nothing to alter")
	}

	for _, path := range paths {
		data, err := os.ReadFile(path)
		must(r.t, err)
		edit(data)
		must(r.t, os.WriteFile(path, data, 0o600))
	}
}

func flipMiddle(data []byte) { data[len(data)/2] ^= 1 }

func invert(data []byte) {
	for i := range data {
		data[i] ^= 0xff
	}
}

func atMost(t testing.TB, what string, got int64, limit float64, of int) {
	t.Helper()
	t.Logf("%s: %d bytes, %.4fx", what, got, float64(got)/float64(of))
	if got <= 0 || float64(got) > limit*float64(of) {
		t.Errorf("%s is %d bytes; want more than 0, and at most %gx of %d", what, got, limit, of)
	}
}
