package scrub

import (
	"context"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/engine/check"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// A tour is a kind of pass.
type tour struct {
	// in returns its pass in the checker's place.
	in func(*checkerPlace) *pass
	// takes is the time that it aims for.
	takes time.Duration
	// plan returns how a segment is to be examined, if the budget allows it.
	plan func(segment.Record) (check.Examination, error)
}

// sweep reads whole segments.
func (c *Checker) sweep(ctx context.Context, usable segment.ServerSet, findings *roundFindings) error {
	return c.advance(ctx, usable, findings, tour{
		in:    func(p *checkerPlace) *pass { return &p.Sweep },
		takes: time.Duration(config.SweepPace * float64(c.Settings.SweepPeriod)),
		plan: func(record segment.Record) (check.Examination, error) {
			servers := int64(record.Params.Servers)

			err := c.afford((record.ShardSize()+1)*servers, 2*servers)
			if err != nil {
				c.Logger.Warn("the checker's daily budget is too small for its sweep period; raise daily_bytes in config.toml")
			}
			return check.Examination{Whole: true, Usable: usable}, err
		},
	})
}

// aim gives each segment an aimed check in turn.
func (c *Checker) aim(ctx context.Context, usable segment.ServerSet, findings *roundFindings) error {
	tally, err := c.Comparer.Index.Tally()
	if err != nil {
		return err
	}

	load := c.load(tally.Total.Segments, tally.StoredBytes)
	if c.Settings.AimedTime(load) == 0 {
		return nil
	}

	return c.advance(ctx, usable, findings, tour{
		in:    func(p *checkerPlace) *pass { return &p.Aimed },
		takes: c.Settings.AimedTime(load),
		plan: func(record segment.Record) (check.Examination, error) {
			one := c.load(1, record.ShardSize()*int64(record.Params.Servers))

			bytes, requests := c.Settings.AimedTraffic(one)
			err := c.afford(int64(bytes), int64(requests))

			sketched := c.Settings.Sketches(one)
			if err == nil && sketched {
				err = c.Budget.sketch(c.now, one.StoredBytes)
			}
			return check.Examination{Rows: check.AimedRows(record, check.DefaultConfidence, sketched), Usable: usable, Shallow: true}, err
		},
	})
}

func (c *Checker) load(segments, stored int64) config.Workload {
	shape := c.Comparer.Pool.Roster().Layout
	return config.Workload{
		Segments: segments, StoredBytes: stored, Servers: shape.Servers, Chunks: int(c.chunks()),
		Agents: c.Comparer.Cluster.AreAgents(c.Comparer.Pool.All()),
	}
}

// advance examines segments until a pass is on schedule, and one at least.
func (c *Checker) advance(ctx context.Context, usable segment.ServerSet, findings *roundFindings, t tour) error {
	// What is read while too few servers answer has not been verified.
	if usable.Len() <= c.Comparer.Pool.Quorum() {
		return nil
	}

	p := t.in(new(c.current())).begun(c.now)
	due, before := float64(c.now.Sub(p.Started)+c.Settings.Every)/float64(t.takes), p.Done
	save := func() error { return c.edit(func(place *checkerPlace) { *t.in(place) = p }) }

	ended, err := p.each(c.Comparer.Spool, func(record segment.Record, rank uint64) error {
		if p.Done > before && p.coverage() >= due {
			return local.ErrStop
		}

		unchecked := findings.unchecked
		e, err := t.plan(record)
		if err == nil {
			err = c.examine(ctx, record, e, findings)
		}
		if err != nil {
			return err
		}

		p.Cursor, p.Done, p.Unchecked = rank, p.Done+1, p.Unchecked+findings.unchecked-unchecked
		return save()
	})
	if err != nil || !ended || p.Done == 0 {
		return err
	}

	p = p.ended(c.now)
	return save()
}

// unseenFor returns how long damage that is done now could stay unseen: a segment that has just had its
// turn may be the last of the next pass.
func (c *Checker) unseenFor(place checkerPlace, load config.Workload) time.Duration {
	worst := func(p pass, takes time.Duration) time.Duration {
		if takes <= c.Settings.Every {
			return c.Settings.Every
		}
		return time.Duration((2-p.coverage())*float64(takes)) + c.Settings.Every
	}

	settings := c.Budget.settings
	longest := worst(place.Sweep, settings.SweepTime(load))
	if takes := settings.AimedTime(load); takes > 0 {
		longest = min(longest, worst(place.Aimed, takes))
	}
	return max(longest, settings.Pause(load))
}
