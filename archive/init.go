package archive

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fmsrfs/fmsrfs/cache"
	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/home/keyfile"
	"github.com/fmsrfs/fmsrfs/internal/servers"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

const (
	defaultServers = 4
	undoTimeout    = 20 * time.Second
)

// InitOptions describe a new archive.
type InitOptions struct {
	// URLs are the servers. Without any, they are four directories in the home.
	URLs []string
	// Need is how many servers give the data back; 0 means all but two, or all
	// but one of fewer than four.
	Need int
	// Code is "fmsr", the default, or "rs".
	Code string
	// Passphrase, if set, recovers the archive just as the key file does.
	Passphrase string
}

// InitResult describes the archive that Init made.
type InitResult struct {
	ID      string   `json:"id"`
	Servers []string `json:"servers"`
	Need    int      `json:"need"`
	Code    string   `json:"code"`
	KeyFile string   `json:"key_file"`
	// SharedDisk means that the servers are the default ones, in the home.
	SharedDisk bool `json:"shared_disk"`
}

// Init creates an archive on empty servers, and its home. When it fails it takes
// back what it wrote.
func Init(ctx context.Context, dir string, o InitOptions) (InitResult, error) {
	h, err := homeAt(dir)
	if err != nil {
		return InitResult{}, err
	}
	settings, shape, err := o.plan(h)
	if err != nil {
		return InitResult{}, err
	}
	if err := h.usable(); err != nil {
		return InitResult{}, err
	}
	if err := h.vacant(); err != nil {
		return InitResult{}, h.orBusy(err)
	}

	f := founding{home: h, master: integrity.NewMasterKey(), settings: settings, shape: shape, passphrase: o.Passphrase}
	if f.remote, err = connect(catalog.NewKeys(f.master), shape, settings.Servers, nil); err != nil {
		return InitResult{}, err
	}
	defer f.pool.Close()

	if err := f.run(ctx); err != nil {
		return InitResult{}, err
	}
	return InitResult{
		ID: f.keys.ArchiveID(), Servers: f.pool.URLs(), Need: shape.Need, Code: shape.Code.String(),
		KeyFile: h.key(), SharedDisk: len(o.URLs) == 0,
	}, nil
}

func (o InitOptions) plan(h home) (settings config.Config, shape catalog.Shape, err error) {
	urls := o.URLs
	for i := 1; len(o.URLs) == 0 && i <= defaultServers; i++ {
		urls = append(urls, filepath.Join(h.path("servers"), strconv.Itoa(i)))
	}

	shape = catalog.Shape{Servers: len(urls), Need: cmp.Or(o.Need, len(urls)-2)}
	if o.Need == 0 && len(urls) < defaultServers {
		shape.Need = max(len(urls)-1, 1)
	}
	if shape.Code, err = coding.ParseKind(cmp.Or(o.Code, coding.FMSR.String())); err != nil {
		return settings, shape, invalid("%v", err)
	}

	settings = config.Default()
	if err := paramsOf(shape, settings).Validate(); err != nil {
		return settings, shape, invalid("%v", err)
	}
	if urls, err = distinctURLs(urls); err != nil {
		return settings, shape, err
	}

	for _, url := range urls {
		if err := h.admitsServer(url); err != nil {
			return settings, shape, err
		}
		settings.Servers = append(settings.Servers, config.Server{URL: url})
	}
	return settings, shape, nil
}

// admitsServer refuses a server that would hold the key, or lie where the home
// deletes things.
func (h home) admitsServer(url string) error {
	for _, own := range h.parts() {
		if dial.Overlap(url, own) {
			return invalid("server %s overlaps %s, which belongs to the home; choose another place", url, own)
		}
	}
	return nil
}

func (h home) vacant() error {
	if Exists(string(h)) {
		return fmt.Errorf("%s already holds an archive; give another --home for a second one", h)
	}
	if present(h.key()) {
		return fmt.Errorf("%s holds the key of an archive; get that one back with `fmsrfs recover`, or give another --home", h)
	}
	return nil
}

// orBusy tells another Init that is still at work from what a finished one left.
func (h home) orBusy(refusal error) error {
	lock, err := h.lock()
	if err == nil {
		return errors.Join(refusal, lock.Close())
	}
	if errors.Is(err, ErrBusy) && !Exists(string(h)) {
		return err
	}
	return refusal
}

// founding is an Init under way.
type founding struct {
	*remote
	home       home
	master     integrity.MasterKey
	settings   config.Config
	shape      catalog.Shape
	passphrase string

	written []string // objects that may be on the servers
}

func (f *founding) run(ctx context.Context) error {
	if err := f.eachPlace(ctx, vacantPlace); err != nil {
		return f.home.orBusy(err)
	}
	if err := f.eachPlace(ctx, func(ctx context.Context, place *servers.Place) error { return place.Try(ctx) }); err != nil {
		return err
	}

	lock, err := f.home.create()
	if err != nil {
		return err
	}
	defer lock.Close()

	if err := f.home.vacant(); err != nil {
		return err
	}
	if err = f.found(ctx); err != nil {
		f.undo(ctx)
	}
	return err
}

func (f *founding) eachPlace(ctx context.Context, do func(context.Context, *servers.Place) error) error {
	errs := make([]error, len(f.pool.Servers))

	var group errgroup.Group
	for i, server := range f.pool.Servers {
		group.Go(func() error {
			errs[i] = do(ctx, server.Here())
			return errs[i]
		})
	}
	if group.Wait() == nil {
		return nil
	}
	return catalog.InOneLine(errs)
}

func vacantPlace(ctx context.Context, place *servers.Place) error {
	taken, err := place.Taken(ctx)
	if taken {
		return fmt.Errorf("%s already holds an archive: choose an empty place, or open that one with `fmsrfs recover`", place)
	}
	return err
}

func (f *founding) found(ctx context.Context) error {
	if err := keyfile.Write(f.home.key(), f.master); err != nil {
		return err
	}

	f.written = append(f.written, catalog.ClaimName(1), catalog.DescriptorName)
	if err := f.eachPlace(ctx, func(ctx context.Context, place *servers.Place) error { return place.Enlist(ctx) }); err != nil {
		return err
	}
	writer, lacking, err := f.log.Claim(ctx, catalog.Head{})
	if err != nil || lacking != 0 {
		return cmp.Or(err, f.pool.Trouble(lacking))
	}

	now := time.Now()
	root := catalog.Batch{Number: 1, Changes: tree.RootRows(uint32(os.Getuid()), uint32(os.Getgid()), now)}
	first, err := f.keys.SealCommit(catalog.Head{}, catalog.Draft{
		Writer: writer, Time: now, Servers: f.pool.URLs(), Batches: []catalog.Batch{root},
	})
	if err != nil {
		return err
	}

	objects := []catalog.Object{first.Object}
	if f.passphrase != "" {
		objects = append(objects, catalog.WrapKey(f.master, keyfile.NormalizePassphrase(f.passphrase), 1))
	}
	for _, o := range objects {
		f.written = append([]string{o.Name}, f.written...)
		if lacking, err := f.log.Put(ctx, o); err != nil || lacking != 0 {
			return cmp.Or(err, f.pool.Trouble(lacking))
		}
	}

	if err := f.buildIndex(writer, first); err != nil {
		return err
	}
	return config.Write(f.home.config(), f.settings)
}

func (f *founding) buildIndex(writer catalog.Writer, first catalog.Commit) (err error) {
	disk := cache.Directory(f.home.spool())
	if err := errors.Join(f.home.makeFolders(), cache.Clear(disk), cache.SaveCommit(disk, first.Object)); err != nil {
		return err
	}

	index, err := cache.CreateIndex(f.home.index(), cache.NewSpace(string(f.home)))
	if err != nil {
		return err
	}
	return errors.Join(
		index.Apply(first),
		sentNote(index).set(first.Number),
		identityNote(index).set(identity{Version: homeVersion, Archive: f.keys.ArchiveID(), Shape: f.shape, Writer: writer}),
		index.Close())
}

// undo does what it can; the error that led here is the one to report.
func (f *founding) undo(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), undoTimeout)
	defer cancel()

	f.pool.Retry()
	for _, server := range f.pool.Servers {
		for _, name := range f.written {
			_ = server.Delete(ctx, name)
		}
	}
	for _, path := range []string{f.home.index(), f.home.spool(), f.home.key()} {
		_ = os.RemoveAll(path)
	}
}
