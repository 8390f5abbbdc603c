package segment

import (
	"context"
	"slices"
	"sync"
	"time"
	"weak"

	"golang.org/x/sync/semaphore"
)

const (
	// keptSalvages segments are kept for salvageLife each, so that the many reads
	// of one file share one salvage.
	keptSalvages = 2
	salvageLife  = time.Minute
)

// A salvage is a segment as recovered from all that the servers have. It does
// not change.
type salvage struct {
	of     Record
	data   []byte
	report Report
}

// covers says whether none of some bytes is lost.
func (s *salvage) covers(wanted Range) bool {
	return !overlaps(s.report.Lost, wanted)
}

type salvageCache struct {
	// running admits one salvage at a time: each holds all shards in memory, and
	// those who wait are likely to want the same segment.
	running *semaphore.Weighted

	mu   sync.Mutex // guards kept
	kept []*salvage
}

// find returns a salvage that has the wanted bytes, or shows that they are lost.
func (c *salvageCache) find(r Record, wanted Range) *salvage {
	c.mu.Lock()
	defer c.mu.Unlock()

	for _, s := range c.kept {
		final := s.report.Slow == 0 && !s.report.undecided(r)
		if s.of.ID == r.ID && s.of.SameShards(r) && (final || s.covers(wanted)) {
			return s
		}
	}

	return nil
}

func (c *salvageCache) keep(s *salvage) {
	c.mu.Lock()
	defer c.mu.Unlock()

	c.kept = slices.DeleteFunc(c.kept, func(old *salvage) bool { return old.of.ID == s.of.ID })
	if len(c.kept) == keptSalvages {
		c.kept = slices.Delete(c.kept, 0, 1)
	}

	c.kept = append(c.kept, s)

	// The timer must not hold on to an evicted segment.
	handle := weak.Make(s)
	time.AfterFunc(salvageLife, func() { c.drop(handle.Value()) })
}

func (c *salvageCache) drop(s *salvage) {
	c.mu.Lock()
	defer c.mu.Unlock()

	c.kept = slices.DeleteFunc(c.kept, func(kept *salvage) bool { return kept == s })
}

// readSalvaged is the rest of the ladder, after the rows themselves have failed.
func (c *Cluster) readSalvaged(ctx context.Context, r Record, offset int, buf []byte, report *Report) error {
	if err := ctx.Err(); err != nil {
		return err
	}

	lack := r.Params.Need - report.responsive(r).Len()
	if lack > 0 && len(c.findOlder(ctx, r, c.all()&^report.Unreachable)) < lack {
		return report.failure(r)
	}

	wanted := Range{offset, offset + len(buf)}

	s, err := c.cachedSalvage(ctx, r, wanted)
	if err != nil {
		return err
	}

	report.merge(s.report)
	if len(s.report.Lost) == 0 {
		report.Older = s.report.Older
	}

	if !s.covers(wanted) {
		report.Lost = slices.Clone(s.report.Lost)
		return s.report.failure(r)
	}

	copy(buf, s.data[offset:])

	return nil
}

func (c *Cluster) cachedSalvage(ctx context.Context, r Record, wanted Range) (*salvage, error) {
	if s := c.salvages.find(r, wanted); s != nil {
		return s, nil
	}

	if err := c.salvages.running.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer c.salvages.running.Release(1)

	if s := c.salvages.find(r, wanted); s != nil {
		return s, nil
	}

	s, err := c.salvage(ctx, r, wanted, false)
	if err == nil {
		c.salvages.keep(s)
	}

	return s, err
}

// salvage waits for slow servers only if the wanted bytes are lost without them.
func (c *Cluster) salvage(ctx context.Context, r Record, wanted Range, thorough bool) (*salvage, error) {
	s, err := c.assemble(ctx, r, c.ranking.hung()&r.stored(), effort{thorough: thorough})
	if err != nil || s.report.Slow == 0 || s.covers(wanted) {
		return s, err
	}

	return c.assemble(ctx, r, 0, effort{patient: true, thorough: thorough})
}

// effort says whether to wait for every server, and whether to ask the Judge in any case.
type effort struct{ patient, thorough bool }

// assemble climbs the whole ladder, without the servers that it is to skip.
func (c *Cluster) assemble(ctx context.Context, r Record, skip ServerSet, e effort) (*salvage, error) {
	d, err := c.download(ctx, r, r.stored()&^skip, e.patient, [MaxServers]*olderShard{})
	if err != nil {
		return nil, err
	}

	data, err := c.vet(ctx, d, e.thorough)
	if d.release(); err != nil {
		return nil, err
	}

	s := &salvage{of: r, data: data, report: d.report}
	if s.report.Slow |= skip; len(s.report.Lost) > 0 && s.report.Slow == 0 {
		err = c.tryOlder(ctx, r, s)
	}

	return s, err
}
