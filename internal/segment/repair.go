package segment

import (
	"context"
	"fmt"

	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/buffer"
)

// helperPatience makes a repair wait longer than a read. No user waits for it,
// and giving up on a helper costs a download of the whole segment.
const helperPatience = 10

// Repair rebuilds the bad servers' shards under fresh generations, from verified
// input only and with as little traffic as it can. It returns the new record and
// deletes nothing. The report names other servers found damaged on the way, and
// as unreachable those whose new shard was not stored; that is an error only if
// none was. Beyond the code's reach the error is ErrLost, with Report.Lost.
func (c *Cluster) Repair(ctx context.Context, r Record, bad ServerSet) (Record, Report, error) {
	return c.repair(ctx, r, bad, c.rebuild)
}

// RepairExactly is Repair from the whole segment, for one that may lack k whole
// shards. A cheaper repair can succeed without showing that it decodes, and its new
// shard adds nothing to the helpers, where the old one may have.
func (c *Cluster) RepairExactly(ctx context.Context, r Record, bad ServerSet) (Record, Report, error) {
	return c.repair(ctx, r, bad, c.rebuildExactly)
}

type rebuilder func(context.Context, Record, ServerSet, *Report) (rebuilt, error)

func (c *Cluster) repair(ctx context.Context, r Record, bad ServerSet, rebuild rebuilder) (Record, Report, error) {
	var report Report

	if err := c.admit(r); err != nil || bad == 0 {
		return r, report, err
	}

	if bad&^r.Holders() != 0 {
		return r, report, fmt.Errorf("segment %s is not on the servers %b", r.ID, bad)
	}

	b, err := rebuild(ctx, r, bad, &report)
	if ctx.Err() != nil {
		return r, Report{}, ctx.Err() // abandoned requests say nothing about servers
	} else if err != nil {
		return r, report, err
	}

	next := r
	next.code = b.code
	encoded := c.encode(next, bad, b.source, b.mix)
	b.buffer.Release()

	next, puts := encoded.record, c.put(ctx, encoded, bad)

	if err := ctx.Err(); err != nil {
		return r, Report{}, err
	}

	report.forget(bad)
	report.merge(puts)

	if puts.Unreachable == bad {
		return r, report, fmt.Errorf("storing the repair of segment %s: %w", r.ID, puts.causes(bad))
	}

	// Several shards are only ever rebuilt with their old coefficients, so the
	// old shard of a server that failed still fits.
	for _, server := range puts.Unreachable.Indexes() {
		next.shards[r.position(server)] = r.shard(server)
	}

	next.Missing &^= bad &^ puts.Unreachable

	return next, report, nil
}

// rebuilt is the new chunks of a repair, as mix times the source.
type rebuilt struct {
	source *table
	mix    coding.Matrix
	code   coding.Code
	// buffer, which may be nil, holds the source.
	buffer *buffer.Buffer
}

// rebuild tries the ways to repair, from the cheapest.
func (c *Cluster) rebuild(ctx context.Context, r Record, bad ServerSet, report *Report) (rebuilt, error) {
	if bad.Len() == 1 {
		lost := bad.Indexes()[0]
		if b, ok := c.rebuildOnServers(ctx, r, lost, report); ok {
			return b, nil
		}

		survivors := r.stored() &^ (bad | report.failed() | c.ranking.hung())

		if plan, ok := r.planRepair(lost, survivors); ok && !plan.Exact {
			if b, ok := c.regenerate(ctx, r, plan, report); ok {
				return b, nil
			}
		}
	}

	return c.rebuildExactly(ctx, r, bad, report)
}

func (c *Cluster) rebuildExactly(ctx context.Context, r Record, bad ServerSet, report *Report) (rebuilt, error) {
	data, held, err := c.readWhole(ctx, r, bad, report)
	if err != nil {
		return rebuilt{}, err
	}

	if len(report.Spoilt) == 0 {
		report.Tokens = NewTokens(r.Params, data)
	}
	mix := r.code.Matrix.Rows(r.chunksOf(bad.Indexes()...))

	return rebuilt{source: newTable(data, r.code.Natives()), mix: mix, code: r.code, buffer: held}, nil
}

// regenerate downloads a plan's helper chunks, without parities, and mixes them.
// It gives up on the first helper that is damaged, unreachable or slow.
func (c *Cluster) regenerate(ctx context.Context, r Record, plan coding.Plan, report *Report) (rebuilt, bool) {
	f := newFetched(r)
	defer f.release()

	if !c.fetchHelpers(ctx, r, plan.Helpers, f, report) {
		return rebuilt{}, false
	}

	b := newRebuilt(r, plan)
	kernel := coding.NewKernel(plan.Mix)

	onAllCores(Range{0, r.dataRows()}, func(rows Range) {
		blocks, mixed := make(coding.Matrix, r.code.Chunks()), make(coding.Matrix, len(plan.Mix))

		for row := rows.Start; row < rows.End; row++ {
			f.row(blocks, row)
			kernel.Apply(splitRow(mixed, b.source.row(row)), blocks.Rows(plan.Helpers))
		}
	})

	return b, true
}

// newRebuilt has room for the data rows of a plan's new chunks.
func newRebuilt(r Record, plan coding.Plan) rebuilt {
	width := len(plan.Mix)
	held := buffer.New(r.dataRows() * width * integrity.BlockSize)

	return rebuilt{source: newTable(held.Bytes, width), mix: coding.Identity(width), code: plan.Next, buffer: held}
}

func (r Record) chunksByServer(chunks []int) (byServer [MaxServers][]int) {
	for _, chunk := range chunks {
		server := r.serverOf(chunk)
		byServer[server] = append(byServer[server], chunk)
	}

	return byServer
}

func (c *Cluster) fetchHelpers(ctx context.Context, r Record, helpers []int, f *fetched, report *Report) bool {
	requests := newFlight[*piece](ctx, r.Params.Servers)
	defer requests.cancel()

	for server, chunks := range r.chunksByServer(helpers) {
		if len(chunks) > 0 {
			c.startFetch(requests, r, server, chunks, Range{0, r.dataRows()})
		}
	}

	for requests.pending != 0 {
		l, ok := requests.wait(helperPatience * requests.patience())
		if !ok {
			if ctx.Err() == nil {
				c.ranking.giveUp(requests.pending, report)
			}

			return false
		}

		if f.add(l.result, report); l.err != nil {
			c.ranking.observe(l.server, 0, l.took, l.err)
			return false
		}
	}

	return true
}

// readWhole returns the segment, and the buffer that holds it, if any. The bad
// servers are read only by a salvage, whose row check finds wrong coding.
func (c *Cluster) readWhole(ctx context.Context, r Record, bad ServerSet, report *Report) ([]byte, *buffer.Buffer, error) {
	if good := r.stored() &^ bad; good.Len() >= r.Params.Need {
		held := buffer.New(r.Size)
		if c.readRows(ctx, r, good, 0, held.Bytes, report) {
			if wrong, err := c.judge(ctx, r, held.Bytes); err != nil || len(wrong) == 0 {
				return held.Bytes, held, err
			}
		}

		held.Release()
	}

	if err := c.salvages.running.Acquire(ctx, 1); err != nil {
		return nil, nil, err
	}
	defer c.salvages.running.Release(1)

	s, err := c.salvage(ctx, r, Range{0, r.Size}, true)
	if err != nil {
		return nil, nil, err
	}

	report.merge(s.report)

	if len(s.report.Lost) == 0 {
		report.Spoilt = s.report.Spoilt
		return s.data, nil, nil
	}

	if !s.report.undecided(r) {
		report.Lost = s.report.Lost
	}

	return nil, nil, s.report.failure(r)
}
