package segment

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
)

const (
	// A check holds up to parallelWindows windows, of windowBytes on all servers.
	windowBytes     = 4 << 20
	parallelWindows = 4
)

// Check tests some rows on all servers: tags first, then the row check. Agents
// send sketches instead of rows. Damage is in the report; the error is for ctx
// and misuse. A token is optional, and must never be given again.
func (c *Cluster) Check(ctx context.Context, r Record, rows []Range, token *Token) (Report, error) {
	var report Report

	if err := c.admit(r); err != nil {
		return report, err
	}

	if slices.ContainsFunc(rows, func(span Range) bool { return span.Start < 0 || span.Start > span.End || span.End > r.Rows() }) {
		return report, fmt.Errorf("segment %s has %d rows: cannot check %v", r.ID, r.Rows(), rows)
	}

	if token != nil && len(token.natives) != r.code.Natives() {
		return report, fmt.Errorf("segment %s: %w", r.ID, errMalformedTokens)
	}

	report.noteUnstored(r)

	switch {
	case !c.HasAgents(r):
		c.checkBlocks(ctx, r, rows, &report)
	case slices.Contains(rows, Range{0, r.Rows()}):
		c.checkWholeSketches(ctx, r, &report)
	default:
		c.checkSketches(ctx, r, rows, &report)
	}

	if token != nil {
		c.checkToken(ctx, r, *token, &report)
	}

	if err := ctx.Err(); err != nil {
		return Report{}, err
	}

	return report, nil
}

// checkBlocks is the thin path: it downloads the rows.
func (c *Cluster) checkBlocks(ctx context.Context, r Record, rows []Range, report *Report) {
	windows := groupRanges(rows, max(1, windowBytes/(r.code.Chunks()*integrity.SealedSize)))

	for batch := range slices.Chunk(windows, parallelWindows) {
		servers := report.responsive(r)
		findings := make([]Report, len(batch))

		var running sync.WaitGroup
		for i, window := range batch {
			running.Go(func() { c.checkWindow(ctx, r, servers, window, &findings[i]) })
		}
		running.Wait()

		for _, found := range findings {
			report.merge(found)
		}
	}
}

// cutRanges returns the same rows in ranges of at most that length, none empty.
func cutRanges(ranges []Range, length int) []Range {
	var cut []Range

	for _, whole := range ranges {
		for start := whole.Start; start < whole.End; start += length {
			cut = append(cut, Range{start, min(start+length, whole.End)})
		}
	}

	return cut
}

func (c *Cluster) checkWindow(ctx context.Context, r Record, servers ServerSet, spans []Range, report *Report) {
	var pieces [MaxServers][]*piece

	eachServer(servers, func(server int) { pieces[server] = c.fetchSpans(ctx, r, server, spans) })

	f, blocks := newFetched(r), make(coding.Matrix, r.code.Chunks())

	for i, span := range spans {
		for _, server := range servers.Indexes() {
			if i < len(pieces[server]) {
				f.add(pieces[server][i], report)
			}
		}

		for row := span.Start; row < span.End; row++ {
			have := f.row(blocks, row)
			wrong, _ := f.coder.Check(blocks, have)
			report.noteMiscoded(r, wrong)
		}

		f.release()
		f.pieces = nil
	}
}

// fetchAll waits for the same rows from each of the servers.
func (c *Cluster) fetchAll(ctx context.Context, r Record, servers ServerSet, rows Range, report *Report) *fetched {
	var pieces [MaxServers]*piece

	eachServer(servers, func(server int) { pieces[server] = c.fetch(ctx, r, server, r.chunksOf(server), rows) })

	f := newFetched(r)
	for _, server := range servers.Indexes() {
		f.add(pieces[server], report)
	}

	return f
}

// CheckPresence confirms that a server has its shard, of the right size, by
// reading the last byte. The error is of one of cloudio's kinds.
func (c *Cluster) CheckPresence(ctx context.Context, r Record, server int) error {
	if err := c.admit(r); err != nil {
		return err
	}

	if r.Missing.Has(server) {
		return unstored(r, server)
	}

	var end [2]byte

	n, err := c.stores[server].Get(ctx, r.ShardName(server), r.ShardSize()-1, end[:])
	if err != nil {
		return shardError(r, server, err)
	}

	if n != 1 {
		return wrongSize(r, server)
	}

	return nil
}

// CheckFull verifies every byte of every shard, and asks the Judge. Report.Lost has
// exactly what no rung of the ladder recovers; it stays empty while unreachable
// servers could change that. The error is for ctx and misuse.
func (c *Cluster) CheckFull(ctx context.Context, r Record) (Report, error) {
	if err := c.admit(r); err != nil {
		return Report{}, err
	}

	if err := c.checking.Acquire(ctx, 1); err != nil {
		return Report{}, err
	}
	defer c.checking.Release(1)

	s, err := c.assemble(ctx, r, 0, effort{patient: true, thorough: true})
	if err != nil {
		return Report{}, err
	}

	report := s.report
	report.noteUnstored(r)

	switch {
	case len(report.Lost)+len(report.Spoilt) == 0:
		report.Tokens = NewTokens(r.Params, s.data)
	case report.undecided(r):
		report.Lost, report.Spoilt, report.Judged = nil, nil, false
	}

	return report, nil
}
