// Package setup makes homes: for a new archive, or from the servers of one that exists. It
// also sets the passphrase with which that can be done.
package setup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"syscall"
	"time"

	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/inject"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/engine/locks"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/home/keyfile"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/local/volume"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

const (
	defaultServers = 4
	undoTimeout    = 20 * time.Second
)

// InitOptions are archive.InitOptions.
type InitOptions struct {
	URLs       []string
	Need       int
	Code       string
	Passphrase string
	Lock       time.Duration
	Width      int
}

// Founded is the archive that Init made.
type Founded struct {
	ID       string
	Shape    catalog.Shape
	Servers  []string
	Warnings []string
}

// Init creates an archive on empty servers, and its home. When it fails it takes
// back what it wrote.
func Init(ctx context.Context, h home.Dir, o InitOptions) (Founded, error) {
	settings, shape, err := o.plan(h)
	if err != nil {
		return Founded{}, err
	}
	if err := h.CheckUsable(); err != nil {
		return Founded{}, err
	}
	if err := vacant(h); err != nil {
		return Founded{}, orBusy(h, err)
	}

	f := founding{home: h, master: integrity.NewMasterKey(), settings: settings, shape: shape, passphrase: o.Passphrase}
	if f.Remote, err = servers.Connect(catalog.NewKeys(f.master), shape, catalog.NewRoster(len(settings.Servers), shape), settings.Servers, inject.From(ctx).Dial); err != nil {
		return Founded{}, err
	}
	defer f.Pool.Close()

	if err := f.run(ctx); err != nil {
		return Founded{}, err
	}
	if len(o.URLs) > 0 {
		f.warnings = append(f.warnings, sharedDisks(f.Pool.URLsByNumber())...)
	}
	f.warnings = append(f.warnings, unlocked(settings.Servers, len(settings.Servers)-(shape.Servers-shape.Need))...)
	return Founded{ID: f.Keys().ArchiveID(), Shape: shape, Servers: f.Pool.URLsByNumber(), Warnings: f.warnings}, nil
}

func (o InitOptions) plan(h home.Dir) (settings config.Config, shape catalog.Shape, err error) {
	urls := o.URLs
	for i := 1; len(o.URLs) == 0 && i <= defaultServers; i++ {
		urls = append(urls, filepath.Join(h.TrialServers(), strconv.Itoa(i)))
	}

	width := cmp.Or(o.Width, len(urls))
	switch {
	case len(urls) > segment.MaxServers:
		return settings, shape, errkind.Invalidf("an archive can have %d servers, not %d", segment.MaxServers, len(urls))
	case width > len(urls):
		return settings, shape, errkind.Invalidf("a width of %d takes as many servers, and %d are given", width, len(urls))
	case width > catalog.MaxServers:
		return settings, shape, errkind.Invalidf("a segment can go to %d servers, not %d; give a --width of at most %d", catalog.MaxServers, width, catalog.MaxServers)
	}

	shape = catalog.Shape{Servers: width, Need: cmp.Or(o.Need, width-2)}
	if o.Need == 0 && width < defaultServers {
		shape.Need = max(width-1, 1)
	}
	if shape.Code, err = coding.ParseKind(cmp.Or(o.Code, coding.FMSR.String())); err != nil {
		return settings, shape, errkind.Invalidf("%v", err)
	}

	settings = config.Default()
	if err := servers.Params(shape, settings).Validate(); err != nil {
		return settings, shape, errkind.Invalidf("%v", err)
	}
	if urls, err = servers.DistinctURLs(urls); err != nil {
		return settings, shape, err
	}

	for _, url := range urls {
		if err := h.CheckServer(url); err != nil {
			return settings, shape, err
		}
		settings.Servers = append(settings.Servers, config.Server{Lock: o.Lock}.At(url))
	}

	if !config.ValidLock(o.Lock) {
		return settings, shape, errkind.Invalidf("the lock %s", config.LockAdvice)
	} else if o.Lock != 0 && !slices.ContainsFunc(urls, config.CanLock) {
		return settings, shape, errkind.Invalidf("only s3:// servers can be locked, and none is given; an agent is protected by `fmsrfs serve --append-only`")
	}
	return settings, shape, nil
}

func vacant(h home.Dir) error {
	if h.HoldsArchive() {
		return fmt.Errorf("%s already holds an archive; give another --home for a second one", h)
	}
	if home.Present(h.Key()) {
		return fmt.Errorf("%s holds the key of an archive; get that one back with `fmsrfs recover`, or give another --home", h)
	}
	return nil
}

// orBusy tells another Init that is still at work from what a finished one left.
func orBusy(h home.Dir, refusal error) error {
	lock, err := h.Lock()
	if err == nil {
		return errors.Join(refusal, lock.Close())
	}
	if errors.Is(err, errkind.ErrBusy) && !h.HoldsArchive() {
		return err
	}
	return refusal
}

// founding is an Init under way.
type founding struct {
	*servers.Remote
	home       home.Dir
	master     integrity.MasterKey
	settings   config.Config
	shape      catalog.Shape
	passphrase string

	began    time.Time // before the first object was written
	written  []string  // objects that may be on the servers
	warnings []string
}

func (f *founding) run(ctx context.Context) error {
	if err := f.eachPlace(ctx, vacantPlace); err != nil {
		return orBusy(f.home, err)
	}
	for _, server := range f.Pool.Members() {
		if place := server.Here(); place.HoldsStrangers() {
			f.warnings = append(f.warnings, fmt.Sprintf("%s holds other files, among which the archive's will lie; a directory of its own is safer", place))
		}
	}

	if err := f.tryPlaces(ctx); err != nil {
		return err
	}

	lock, err := f.home.Create()
	if err != nil {
		return err
	}
	defer lock.Close()

	if err := vacant(f.home); err != nil {
		return err
	}
	if err = f.found(ctx); err != nil {
		f.undo(ctx)
	}
	return err
}

func (f *founding) tryPlaces(ctx context.Context) error {
	var (
		mu       sync.Mutex // guards warnings
		warnings []string
	)

	err := f.eachPlace(ctx, func(ctx context.Context, place *servers.Place) error {
		warning, err := place.Try(ctx)

		mu.Lock()
		defer mu.Unlock()
		if warning != "" {
			warnings = append(warnings, warning)
		}
		return err
	})

	f.warnings = append(f.warnings, slices.Sorted(slices.Values(warnings))...)
	return err
}

// unlocked warns of the servers that a lock leaves out.
func unlocked(settings []config.Server, need int) []string {
	var numbers []int
	for i, setting := range settings {
		if setting.Lock == 0 {
			numbers = append(numbers, i+1)
		}
	}

	if len(numbers) == 0 || len(numbers) == len(settings) {
		return nil
	}
	return []string{fmt.Sprintf("%s cannot be locked; to outlast a thief, %d must be locked buckets or append-only agents", units.Numbered("server", numbers), need)}
}

func (f *founding) eachPlace(ctx context.Context, do func(context.Context, *servers.Place) error) error {
	return catalog.InOneLine(catalog.Each(f.Pool.All(), func(server int) error { return do(ctx, f.Pool.Servers[server].Here()) }))
}

func vacantPlace(ctx context.Context, place *servers.Place) error {
	taken, err := place.Taken(ctx)
	if taken {
		return fmt.Errorf("%s already holds an archive: choose an empty place, or open that one with `fmsrfs recover`", place)
	}
	if err == nil && place.HidesArchive(ctx) {
		return fmt.Errorf("%s: %w", place, servers.ErrHiddenArchive)
	}
	return err
}

func (f *founding) found(ctx context.Context) error {
	if err := keyfile.Write(f.home.Key(), f.master); err != nil {
		return err
	}

	f.began = time.Now()
	f.written = append(f.written, catalog.ClaimName(1), catalog.DescriptorName)
	if err := f.eachPlace(ctx, func(ctx context.Context, place *servers.Place) error { return place.Enlist(ctx) }); err != nil {
		return err
	}
	if err := f.eachPlace(ctx, func(ctx context.Context, place *servers.Place) error { return place.Confirm(ctx) }); err != nil {
		return fmt.Errorf("two of the addresses may be one place: %w", err)
	}

	writer, lacking, err := f.Log.Claim(ctx, catalog.Head{})
	if err != nil || lacking != 0 {
		return cmp.Or(err, f.Pool.Trouble(lacking))
	}

	now := inject.From(ctx).Now()
	root := catalog.Batch{Number: 1, Changes: tree.RootRows(uint32(os.Getuid()), uint32(os.Getgid()), now)}
	if note := locks.Note(locksOf(f.settings.Servers)); !note.Removed {
		root.Changes = append(root.Changes, note)
	}
	draft := catalog.Draft{Writer: writer, Time: now, Batches: []catalog.Batch{root}}
	draft.Roster, draft.Servers = f.Pool.Listed()

	first, err := f.Keys().SealCommit(catalog.Head{}, draft)
	if err != nil {
		return err
	}

	objects, key := []catalog.Object{first.Object}, catalog.Object{}
	if f.passphrase != "" {
		key = catalog.WrapKey(f.master, keyfile.NormalizePassphrase(f.passphrase), 1)
		objects = append(objects, key)
	}
	for _, o := range objects {
		f.written = append([]string{o.Name}, f.written...)
		if lacking, err := f.Log.Put(ctx, o); err != nil || lacking != 0 {
			return cmp.Or(err, f.Pool.Trouble(lacking))
		}
	}

	if err := f.buildIndex(writer, first, key.Name); err != nil {
		return err
	}
	if err := config.Write(f.home.Config(), f.settings); err != nil {
		return err
	}

	var filling sync.WaitGroup
	for _, server := range f.Pool.Members() {
		filling.Go(func() { server.FillReserve(ctx, 0) })
	}
	filling.Wait()
	return nil
}

func (f *founding) buildIndex(writer catalog.Writer, first catalog.Commit, key string) (err error) {
	disk := volume.Directory(f.home.Spool())
	if err := errors.Join(f.home.MakeFolders(), local.Clear(disk), local.SaveCommit(disk, local.Saved{Object: first.Object})); err != nil {
		return err
	}

	index, err := local.CreateIndex(f.home.Index(), volume.NewSpace(string(f.home)))
	if err != nil {
		return err
	}
	var proven []ledger.Server
	for _, server := range f.Pool.Members() {
		facts := ledger.Server{Compared: server.URL(), Disk: servers.DiskOf(server.URL())}
		if server.Lock() > 0 {
			facts.Locks = ledger.Locks{At: server.URL(), Since: f.began.Unix(), Until: f.began.Add(server.Lock()).Unix()}
		}
		proven = append(proven, facts)
	}

	id := home.Identity{Version: home.Version, Archive: f.Keys().ArchiveID(), Shape: f.shape, Writer: writer}
	id.SetRoster(first.Roster)

	return errors.Join(
		index.Apply(first),
		ledger.Found(index, proven),
		ledger.FoundKey(index, key),
		home.SentNote(index).Set(first.Number),
		home.IdentityNote(index).Set(id),
		index.Close())
}

// undo does what it can; the error that led here is the one to report.
func (f *founding) undo(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), undoTimeout)
	defer cancel()

	f.Pool.Retry()
	for _, server := range f.Pool.Members() {
		for _, name := range f.written {
			_ = server.Delete(ctx, name)
		}
	}
	for _, path := range []string{f.home.Index(), f.home.Spool(), f.home.Key()} {
		_ = os.RemoveAll(path)
	}
}

// sharedDisks warns of directory servers that lie on one filesystem.
func sharedDisks(urls []string) (warnings []string) {
	onDevice := make(map[uint64][]int)

	for i, url := range urls {
		var stat syscall.Stat_t
		if dir, isLocal := dial.LocalPath(url); isLocal && syscall.Stat(dir, &stat) == nil {
			device := uint64(stat.Dev) //nolint:unconvert // the field's type differs by platform
			onDevice[device] = append(onDevice[device], i+1)
		}
	}

	for _, numbers := range onDevice {
		if len(numbers) > 1 {
			warnings = append(warnings, units.Numbered("server", numbers)+" share one disk, and are lost together; "+
				"move them to independent ones with `fmsrfs repair --server N --to URL`")
		}
	}

	slices.Sort(warnings)
	return warnings
}
