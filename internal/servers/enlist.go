package servers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
	"github.com/fmsrfs/fmsrfs/internal/servers/retention"
)

// Place is where a server is about to be put. Nothing has been written there.
type Place struct {
	server *Server
	link   link
	moved  bool
	joins  bool // it is a new server
	// former is the server's place before this one was enlisted.
	former cloudio.Store
}

// Here returns the server's present place.
func (s *Server) Here() *Place { return &Place{server: s, link: s.current()} }

// Elsewhere returns a new place for the server.
func (s *Server) Elsewhere(setting config.Server) (*Place, error) {
	l, err := s.connect(s.Number(), setting)
	return &Place{server: s, link: l, moved: true}, err
}

func (p *Place) named(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", p, err)
}

func (p *Place) String() string { return fmt.Sprintf("server %d (%s)", p.link.number, p.link.url) }

// Moved reports whether the place is a new one that is not enlisted yet.
func (p *Place) Moved() bool { return p.moved }

// Taken reports whether the place holds any archive.
func (p *Place) Taken(ctx context.Context) (bool, error) {
	_, found, err := p.descriptor(ctx)
	return found, err
}

func (p *Place) descriptor(ctx context.Context) (catalog.Object, bool, error) {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()

	descriptor, err := catalog.FetchDescriptor(ctx, p.link.store)
	if errors.Is(err, cloudio.ErrMissing) {
		return descriptor, false, nil
	} else if errors.Is(err, cloudio.ErrCorrupt) {
		return descriptor, true, nil
	}
	return descriptor, err == nil, p.named(err)
}

// Vet fails unless the place is free, or already this very server's.
func (p *Place) Vet(ctx context.Context) error {
	descriptor, found, err := p.descriptor(ctx)
	if !found && err == nil && p.moved && p.HidesArchive(ctx) {
		return p.named(ErrHiddenArchive)
	} else if !found {
		return err
	}

	err = p.server.pool.identify(descriptor, p.link.number)
	if !p.moved && (errors.Is(err, cloudio.ErrCorrupt) || (errors.Is(err, catalog.ErrKeyReplaced) && !p.server.pool.KeyReplaced())) {
		return nil
	} else if err != nil && p.joins {
		err = errors.New("it holds an archive, or what is left of one; choose an empty place")
	}
	return p.named(err)
}

// Try creates the place, and proves all that recover and gc will need of it. The warning, if
// any, says what gc will not be able to do there.
func (p *Place) Try(ctx context.Context) (warning string, err error) {
	if err := p.link.store.Create(ctx); err != nil {
		return "", p.named(err)
	}

	// A place that is in use has passed once, and a listing that lags must not hold up its repair.
	inUse := !p.moved && p.server.pool.gate != nil
	err = dial.Try(ctx, p.link.store, !inUse)
	held, isHeld := errors.AsType[*retention.Held](err)

	switch {
	case isHeld:
		warning = fmt.Sprintf("%s keeps what is deleted as old versions, so gc will free no space there (%v); %s", p, held.Cause, LifecycleAdvice)
	case errors.Is(err, dial.ErrNoDelete):
		warning = fmt.Sprintf("gc will free no space on %s: %v", p, err)
	case err != nil && (!inUse || !errors.Is(err, dial.ErrUnlisted)):
		return "", p.named(err)
	}

	if p.link.connection != nil && p.link.connection.Lock > 0 {
		return warning, p.named(p.link.connection.TryLock(ctx))
	}
	return warning, nil
}

// LifecycleAdvice is for a bucket whose versions gc cannot delete.
const LifecycleAdvice = "allow s3:ListBucketVersions and s3:DeleteObjectVersion, or give the bucket a lifecycle rule " +
	"that expires noncurrent versions (NoncurrentVersionExpiration; at Backblaze, \"keep only the last version\")"

// HidesArchive reports whether an archive with files was deleted there, and is kept as old versions.
func (p *Place) HidesArchive(ctx context.Context) bool {
	return p.link.hides(ctx, catalog.DescriptorName) && p.link.hides(ctx, segment.Dir)
}

// Enlist writes the descriptor, and makes the place the server's.
func (p *Place) Enlist(ctx context.Context) error {
	s := p.server
	if err := s.pool.Supported(); err != nil {
		return err
	}

	descriptor, err := s.pool.descriptor(p.link.number, p.joins)
	if err == nil {
		err = p.link.store.Put(ctx, descriptor.Name, descriptor.Data)
	}
	if err != nil {
		return p.named(err)
	}

	p.Adopt()
	return nil
}

// Adopt makes the place the server's, without writing there.
func (p *Place) Adopt() {
	s := p.server

	s.mu.Lock()
	old := s.link
	s.link, s.probed, s.asked = p.link, Condition{State: OK, edition: s.pool.edition(p.joins)}, time.Now()
	s.number.Store(int64(p.link.number))
	s.writeError, s.refusedSize, s.writePause, s.writeAgain = nil, 0, 0, time.Time{}
	s.mu.Unlock()

	s.pool.changed()
	if p.moved {
		p.moved, p.former = false, old.store

		s.bookings.mu.Lock()
		defer s.bookings.mu.Unlock()
		s.bookings.sizes, s.bookings.total = nil, 0
	}
}

// Confirm fails unless the place already is this very server.
func (p *Place) Confirm(ctx context.Context) error {
	descriptor, found, err := p.descriptor(ctx)
	if !found {
		return cmp.Or(err, p.named(errors.New("no archive is there")))
	}
	return p.named(p.server.pool.identify(descriptor, p.link.number))
}

// Store returns the place itself. Its user has passed the gate.
func (p *Place) Store() cloudio.Store { return p.link.store }

// URL returns the place's address.
func (p *Place) URL() string { return p.link.url }

// Farewell leaves some objects at the former place, if that still takes them, so that
// whoever looks there is led here.
func (p *Place) Farewell(ctx context.Context, notes []catalog.Object) {
	p.server.farewell(ctx, p.former, notes)
}

// Farewell leaves some objects with a server that is being removed.
func (s *Server) Farewell(ctx context.Context, notes []catalog.Object) {
	s.farewell(ctx, s.current().store, notes)
}

// FarewellAt is Place.Farewell for a move that an earlier process made.
func (s *Server) FarewellAt(ctx context.Context, url string, notes []catalog.Object) {
	if former, err := s.Elsewhere(config.Server{URL: url}); err == nil {
		s.farewell(ctx, former.Store(), notes)
		former.Close()
	}
}

func (s *Server) farewell(ctx context.Context, former cloudio.Store, notes []catalog.Object) {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()

	descriptor, err := catalog.FetchDescriptor(ctx, former)
	if err != nil || s.pool.identify(descriptor, s.Number()) != nil {
		return
	}

	for _, note := range notes {
		_ = withReserve(ctx, former, func() error { return cloudio.PutNew(ctx, former, note.Name, note.Data) })
	}
}

// Close ends the connection that the server does not use: to this place if it was
// never enlisted, and otherwise to the former one.
func (p *Place) Close() {
	if p.moved {
		_ = p.link.store.Close() // every write through it has ended
	} else if p.former != nil {
		_ = p.former.Close() // likewise
	}
}

// HoldsStrangers reports whether a directory has files that no archive put there.
func (p *Place) HoldsStrangers() bool {
	dir, isLocal := dial.LocalPath(p.link.url)
	if !isLocal {
		return false
	}

	entries, _ := os.ReadDir(dir) // Try says why a place cannot be used
	return slices.ContainsFunc(entries, func(e os.DirEntry) bool { return e.Name() != "lost+found" && e.Name()+"/" != ReserveDir })
}

// ErrHiddenArchive refuses such a place, since gc would take those versions for garbage.
var ErrHiddenArchive = errors.New("an archive was deleted there, and the bucket still keeps it for `fmsrfs recover --at`; choose another bucket or prefix")

// Setting returns the place's table for config.toml.
func (p *Place) Setting() config.Server { return p.link.setting }

// NeverJoined reports whether the place has this archive's descriptor, with a number that was never given out.
func (p *Place) NeverJoined(ctx context.Context) bool {
	descriptor, _, _ := p.descriptor(ctx) // none opens as none
	d, err := p.server.pool.Keys().OpenDescriptor(descriptor)
	return err == nil && d.Server > p.server.pool.Roster().Last
}
