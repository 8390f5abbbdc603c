package evidence

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"math"
	"math/rand/v2"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/health"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

const (
	// A routine comparison lists all shards of an archive of up to this many segments.
	// Of a larger one it lists a few of the 256 directories, chosen at random.
	listedSegments    = 1024
	listedDirectories = 8

	parallelLookups = 16
	segmentsPerNote = 1024
)

// Listing is the names and sizes of the shards that a place lists, at 8 bytes each.
type Listing struct {
	seed   maphash.Seed
	hashes []uint64
}

// List reads a place's shards in some directories.
func List(ctx context.Context, place cloudio.Store, dirs ...string) (Listing, error) {
	l := Listing{seed: maphash.MakeSeed()}

	for _, dir := range dirs {
		err := place.List(ctx, dir, func(o cloudio.Object) error {
			l.hashes = append(l.hashes, maphash.Comparable(l.seed, o))
			return nil
		})
		if err != nil && !catalog.IsBad(err) {
			return l, err
		}
	}

	slices.Sort(l.hashes)
	return l, nil
}

// Has reports whether a server's shard is listed, at its right size.
func (l Listing) Has(record segment.Record, server int) bool {
	_, found := slices.BinarySearch(l.hashes, maphash.Comparable(l.seed, cloudio.Object{Name: record.ShardName(server), Size: record.ShardSize()}))
	return found
}

// stretch is the segments whose IDs start with a byte from first to last.
type stretch struct{ first, last byte }

var everything = stretch{0, math.MaxUint8}

func (s stretch) directories() (dirs []string) {
	if s == everything {
		return []string{segment.Dir}
	}

	for prefix := int(s.first); prefix <= int(s.last); prefix++ {
		dirs = append(dirs, fmt.Sprintf("%s%02x/", segment.Dir, prefix))
	}
	return dirs
}

func (c Comparer) routineStretch() (stretch, error) {
	const prefixes = 256

	tally, err := c.Index.Tally()
	limit := int64(cmp.Or(c.Listed, listedSegments))
	if err != nil || tally.Total.Segments <= limit {
		return everything, err
	}

	width := int(min(max(prefixes*limit/tally.Total.Segments, 1), listedDirectories))
	first := rand.IntN(prefixes/width) * width
	return stretch{byte(first), byte(first + width - 1)}, nil
}

// compareShards looks for every shard on the unproven servers, and for a sample on the
// others. It puts a server's failure in failed.
func (c Comparer) compareShards(ctx context.Context, servers, unproven segment.ServerSet, failed []error) error {
	if servers == 0 {
		return nil
	}

	sample, err := c.routineStretch()
	if err != nil {
		return err
	}

	whole := unproven
	if sample == everything {
		whole = servers
	} else if servers != unproven {
		// Shards seldom go alone.
		lacking, err := c.lookFor(ctx, servers&^unproven, sample, failed)
		if whole |= lacking; err != nil {
			return err
		}
		if err := c.Ledger.Edit(lacking, func(_ int, facts *ledger.Server) { facts.Compared = "" }); err != nil {
			return err
		}
	}

	if _, err := c.lookFor(ctx, whole, everything, failed); err != nil {
		return err
	}
	return c.retryRefusals(ctx, servers, failed)
}

// lookFor goes by the servers' listings, and asks for each shard that they lack. It
// returns the servers on which it found a loss that was not known.
func (c Comparer) lookFor(ctx context.Context, servers segment.ServerSet, among stretch, failed []error) (segment.ServerSet, error) {
	if servers == 0 {
		return 0, nil
	}

	s := search{Comparer: c, servers: servers, failed: failed, listings: make([]Listing, len(failed))}

	var listing sync.WaitGroup
	for _, server := range servers.Indexes() {
		listing.Go(func() { s.listings[server], failed[server] = List(ctx, c.Pool.Servers[server], among.directories()...) })
	}
	listing.Wait()

	var records []segment.Record
	err := c.Spool.EachSegment(segment.ID{among.first}, func(record segment.Record) (err error) {
		if record.ID[0] > among.last {
			return local.ErrStop
		}
		if records = append(records, record); len(records) == segmentsPerNote {
			err, records = s.examine(ctx, records), nil
		}
		return err
	})
	if err == nil {
		err = s.examine(ctx, records)
	}
	return s.lacking, err
}

// search is a lookFor under way.
type search struct {
	Comparer
	servers  segment.ServerSet
	listings []Listing
	lacking  segment.ServerSet

	mu     sync.Mutex // guards failed and the sightings
	failed []error
}

// sighting is what the servers showed of one segment.
type sighting struct{ present, absent, altered segment.ServerSet }

func (s *search) examine(ctx context.Context, records []segment.Record) error {
	sightings := s.ask(ctx, records)

	var bad segment.ServerSet
	for _, seen := range sightings {
		bad |= seen.absent | seen.altered
	}
	if bad != 0 {
		s.CatchUpOrWarn(ctx)
	}

	away := bad &^ s.answering(ctx, bad)
	for _, server := range away.Indexes() {
		s.failed[server] = s.Pool.Trouble(away)
	}
	if err := ctx.Err(); err != nil {
		return err
	}

	var findings []ledger.Finding
	for i, record := range records {
		seen, known := sightings[i], s.Ledger.Brief(record.ID)
		if (seen.absent|seen.altered|record.Missing == 0 && known == ledger.Brief{}) || !s.Spool.IsCurrent(record) {
			continue
		}

		s.lacking |= (seen.absent | seen.altered) &^ away &^ known.Bad
		findings = append(findings, ledger.Finding{Record: record, Edit: func(facts *health.Segment) {
			facts.Saw(seen.present)
			facts.Found(seen.absent&^away, seen.altered&^away)
		}})
	}
	return s.Ledger.Note(findings...)
}

func (s *search) ask(ctx context.Context, records []segment.Record) []sighting {
	sightings := make([]sighting, len(records))

	var group errgroup.Group
	group.SetLimit(parallelLookups)

	for i, record := range records {
		// A listing can lag, so it does not undo what a request has shown.
		doubtful := s.Ledger.Brief(record.ID).Absent

		for _, server := range (s.servers & record.Holders() &^ record.Missing).Indexes() {
			if s.listings[server].Has(record, server) && !doubtful.Has(server) {
				s.saw(&sightings[i], server, nil)
			} else if !s.hasFailed(server) && ctx.Err() == nil {
				group.Go(func() error {
					s.saw(&sightings[i], server, s.Cluster.CheckPresence(ctx, record, server))
					return nil
				})
			}
		}
	}

	_ = group.Wait() // failures are kept in s
	return sightings
}

func (s *search) hasFailed(server int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.failed[server] != nil
}

func (s *search) saw(seen *sighting, server int, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()

	switch {
	case err == nil:
		seen.present = seen.present.With(server)
	case errors.Is(err, cloudio.ErrMissing):
		seen.absent = seen.absent.With(server)
	case errors.Is(err, cloudio.ErrCorrupt):
		seen.altered = seen.altered.With(server)
	default:
		s.failed[server] = err
	}
}

// retryRefusals has each server that refused a shard give it now. If that segment is gone,
// or the shard is, the next one that the server has will do.
func (c Comparer) retryRefusals(ctx context.Context, servers segment.ServerSet, failed []error) error {
	for _, server := range servers.Indexes() {
		refused := c.Ledger.Server(server).Refused
		if refused == (segment.ID{}) || failed[server] != nil {
			continue
		}

		retry := func(record segment.Record) error {
			if !(record.Holders() &^ record.Missing).Has(server) || c.Ledger.Brief(record.ID).Absent.Has(server) {
				return nil
			}
			if err := c.Cluster.VerifyShard(ctx, record, server); !catalog.IsBad(err) {
				failed[server] = err
			}
			return local.ErrStop
		}

		if record, err := c.Spool.Segment(refused); err == nil && retry(record) != nil {
			continue
		}
		if err := c.Spool.EachSegment(segment.ID{}, retry); err != nil {
			return err
		}
	}
	return nil
}
