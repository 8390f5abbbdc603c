package servers

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
	"github.com/fmsrfs/fmsrfs/internal/servers/placement"
)

const (
	// A disk that does not say how full it is within this time counts as one of unknown size.
	diskPatience = time.Second
	// Shards leave this share of a server to the catalog's growth, within bounds.
	headroomShare = 100
	minHeadroom   = 64 << 10
	maxHeadroom   = 1 << 30
)

// Books tell what the catalog has put on the servers.
type Books interface {
	// Version changes whenever the other answers may.
	Version() catalog.Hash
	// Held returns the size of a server's shards, and of the catalog.
	Held(server int) (shards, catalog int64)
	// Names reports whether some record has a shard on that server.
	Names(server int, shard string) bool
}

// Account has the pool keep to the servers' capacities, and place new segments. It must be called before the first write.
func (p *Pool) Account(books Books) { p.books = books }

// bookings are the shards that a server has been sent, and that no record names yet.
type bookings struct {
	mu      sync.Mutex // guards the fields below; the books are read under it
	sizes   map[string]int64
	total   int64
	version catalog.Hash
}

func (b *bookings) drop(name string) {
	b.total -= b.sizes[name]
	delete(b.sizes, name)
}

// room needs s.bookings.mu. It goes by the capacity alone.
func (s *Server) room() (held, room int64) {
	books, b := s.pool.books, &s.bookings
	if version := books.Version(); version != b.version {
		for name := range b.sizes {
			if books.Names(s.index, name) {
				b.drop(name)
			}
		}
		b.version = version
	}

	held, catalogBytes := books.Held(s.index)
	held += b.total

	capacity := s.Setting().Capacity
	if capacity == 0 {
		return held, placement.Unknown
	}

	// gc writes a checkpoint before it deletes the last.
	return held, capacity - held - 2*catalogBytes - reserveFor(capacity) - headroom(capacity)
}

func headroom(size int64) int64 { return min(max(size/headroomShare, minHeadroom), maxHeadroom) }

// book refuses a shard that would take the server beyond its capacity.
func (s *Server) book(name string, size int64) error {
	if s.pool.books == nil || (s.Setting().Capacity == 0 && !s.pool.hasChoice()) {
		return nil
	}

	b := &s.bookings
	b.mu.Lock()
	defer b.mu.Unlock()

	if _, room := s.room(); room < size {
		return fmt.Errorf("%w: its capacity in %s is %s", cloudio.ErrFull, config.FileName, units.FormatSize(s.Setting().Capacity))
	}

	if b.sizes == nil {
		b.sizes = make(map[string]int64)
	}
	b.drop(name)
	b.sizes[name], b.total = size, b.total+size
	return nil
}

func (s *Server) unbook(name string) {
	s.bookings.mu.Lock()
	defer s.bookings.mu.Unlock()
	s.bookings.drop(name)
}

func (p *Pool) hasChoice() bool {
	roster := p.Roster()
	return roster.Members().Len() > roster.Layout.Servers
}

// disk is what a filesystem says of itself.
type disk struct {
	device     uint64
	size, free int64
}

// measureDisk is false for a server that is no directory, and for one that hangs.
func (s *Server) measureDisk() (disk, bool) {
	dir, isLocal := dial.LocalPath(s.URL())
	if !isLocal || !s.Condition().Usable() {
		return disk{}, false
	}

	answer := s.measuring.DoChan(dir, func() (any, error) {
		var (
			file  unix.Stat_t
			space unix.Statfs_t
		)
		err := errors.Join(unix.Stat(dir, &file), unix.Statfs(dir, &space))

		//nolint:unconvert // the fields' types differ by platform
		return disk{uint64(file.Dev), int64(space.Blocks) * int64(space.Bsize), int64(space.Bavail) * int64(space.Bsize)}, err
	})

	select {
	case result := <-answer:
		d, _ := result.Val.(disk)
		return d, result.Err == nil && d.size > 0
	case <-time.After(diskPatience):
		return disk{}, false
	}
}

// Survey returns how full the servers are, and which of them would take a shard of some size.
func (p *Pool) Survey(size int64) *placement.Survey {
	survey, members := &placement.Survey{Groups: p.Groups()}, p.All()
	disks := p.measureDisks()

	for _, i := range members.Indexes() {
		s := p.Servers[i]
		s.bookings.mu.Lock()
		held, room := s.room()
		s.bookings.mu.Unlock()

		closed := room < size || !s.Condition().Usable() || s.paused(int(size)) != nil

		// Directories on one disk get the same answer, whenever each was asked.
		for _, d := range disks {
			if d.size > 0 && disks[i].size > 0 && d.device == disks[i].device {
				room = min(room, d.free-headroom(d.size))
			}
		}
		survey.Servers[i] = placement.Server{Held: held, Room: max(room, 0), Closed: closed}
	}
	return survey
}

// Groups returns which servers fail together.
func (p *Pool) Groups() (groups placement.Groups) {
	for i, s := range p.Members() {
		groups[i] = s.Setting().Group
	}
	return groups
}

// Holder returns how a record names a server.
func (p *Pool) Holder(server int) segment.Holder {
	return segment.Holder{Server: server, Number: p.Servers[server].Number()}
}

// Place implements segment.Placer.
func (p *Pool) Place(_ context.Context, width int, shardSize int64) (holders []segment.Holder, err error) {
	chosen := p.Roster().Staying()
	if chosen.Len() < width {
		return nil, fmt.Errorf("%w: a segment goes to %d, and the archive has %d", segment.ErrTooFewServers, width, chosen.Len())
	} else if chosen.Len() > width {
		chosen = p.Survey(shardSize).Choose(chosen, width, shardSize)
	}

	for _, server := range chosen.Indexes() {
		holders = append(holders, p.Holder(server))
	}
	return holders, nil
}

// StandIn implements segment.Placer.
func (p *Pool) StandIn(_ context.Context, holders, tried segment.ServerSet, shardSize int64) (segment.Holder, bool) {
	others := p.Roster().Staying() &^ tried
	if others == 0 {
		return segment.Holder{}, false
	}

	survey := p.Survey(shardSize)
	server, found := survey.Next(others, holders, shardSize)
	return p.Holder(server), found && !survey.Servers[server].Closed
}

// SegmentSize returns the size at which the segments of a roster's layout are closed.
func (p *Pool) SegmentSize(roster catalog.Roster) int64 {
	const (
		minSize, maxSize = 256 << 10, 32 << 20
		// Wide codes get smaller segments, so that a segment's shards fit in this.
		maxCodedSize = 64 << 20
		// A server holds at least this many shards, so that the last one leaves little unused, and a reshape needs little room.
		leastShards = 32
	)

	layout := roster.Layout
	size, need := int64(min(maxSize, maxCodedSize*layout.Need/layout.Servers)), int64(layout.Need)
	if !roster.Extended {
		return size
	}

	disks := p.measureDisks()
	for i, s := range p.Members() {
		for _, room := range []int64{s.Setting().Capacity, disks[i].size} {
			if room > 0 {
				size = min(size, max(room/leastShards*need, minSize))
			}
		}
	}
	return size
}

func (p *Pool) measureDisks() (disks [segment.MaxServers]disk) {
	catalog.Each(p.All(), func(i int) error {
		if d, known := p.Servers[i].measureDisk(); known {
			disks[i] = d
		}
		return nil
	})
	return disks
}
