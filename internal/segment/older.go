package segment

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/buffer"
)

const (
	// maxOlder bounds the headers that one server's listing can make a search read.
	maxOlder = 16
	// olderRounds bounds the choices among them that are downloaded.
	olderRounds = 4
)

// An olderShard is one of a segment that its record does not name for that server, such as one that
// a repair has replaced and a backup has brought back. Its header says how it was coded.
type olderShard struct {
	holder       int
	name         string
	key          *integrity.ShardKey
	coefficients coding.Matrix
}

// HasOlder reports whether some servers hold shards of a segment that its record does not name.
func (c *Cluster) HasOlder(ctx context.Context, r Record, among ServerSet) bool {
	return c.admit(r) == nil && len(c.findOlder(ctx, r, among)) > 0
}

// findOlder is a last resort, so it passes over whatever fails.
func (c *Cluster) findOlder(ctx context.Context, r Record, among ServerSet) []olderShard {
	var found [MaxServers][]olderShard

	eachServer(among, func(server int) {
		var names []string

		_ = c.stores[server].List(ctx, fmt.Sprintf("%s%02x/", Dir, r.ID[0]), func(o cloudio.Object) error {
			if strings.HasPrefix(path.Base(o.Name), r.ID.String()) && !r.Names(server, o.Name) && len(names) < maxOlder {
				names = append(names, o.Name)
			}
			return nil
		})

		for _, name := range names {
			if shard, ok := c.openOlder(ctx, r, server, name); ok {
				found[server] = append(found[server], shard)
			}
		}
	})

	return slices.Concat(found[:]...)
}

func (c *Cluster) openOlder(ctx context.Context, r Record, holder int, name string) (olderShard, bool) {
	_, position, generation, ok := parseShardName(name)
	if !ok {
		return olderShard{}, false
	}

	header := make([]byte, r.headerSize())
	if n, err := c.stores[holder].Get(ctx, name, 0, header); err != nil || n < len(header) {
		return olderShard{}, false
	}

	key := c.keyOf(r).Shard(r.ID, position, generation)
	plain, authentic := key.OpenHeader(header[headerPrefix:])
	cells, alike := bytes.CutPrefix(plain, r.appendPreamble(nil))
	if !authentic || !alike {
		return olderShard{}, false
	}

	return olderShard{holder, name, key, coding.MatrixOf(cells, r.code.PerServer())}, true
}

// CopyOlder stores a server's older shards of a segment in another place, as far as they can be read.
func (c *Cluster) CopyOlder(ctx context.Context, r Record, server int, place cloudio.Store) error {
	data := buffer.New(int(r.ShardSize()))
	defer data.Release()

	for _, older := range c.findOlder(ctx, r, ServerSet(0).With(server)) {
		n, err := c.stores[server].Get(ctx, older.name, 0, data.Bytes)
		if err == nil {
			err = place.Put(ctx, older.name, data.Bytes[:n])
		}
		if err != nil && !errors.Is(err, cloudio.ErrCorrupt) {
			return err
		}
	}

	return nil
}

// tryOlder lets older shards stand in, for the shards that are gone and then for the damaged ones too.
// It adds to the salvage whatever that recovers.
func (c *Cluster) tryOlder(ctx context.Context, r Record, s *salvage) error {
	all := r.Holders()
	older := c.findOlder(ctx, r, c.all()&^s.report.Unreachable)
	empty, lost := all&^s.report.responsive(r), s.report.Lost

	for _, room := range slices.Compact([]ServerSet{empty, empty | s.report.Corrupt}) {
		slots := slices.Concat(empty.Indexes(), (room &^ empty).Indexes())

		// Each round does without the first choice of the one before, which may be damaged.
		for round, left := 0, older; round < olderRounds && len(slots) > 0 && len(left) > 0 && len(s.report.Lost) > 0; round++ {
			left = mostUsefulFirst(left, r.code.Matrix.Rows(r.chunksOf((all &^ empty &^ s.report.Corrupt).Indexes()...)))
			if err := c.standIn(ctx, r, s, left[:min(len(left), len(slots))], slots); err != nil {
				return err
			}
			if len(left) <= len(slots) {
				break
			}
			left = left[1:]
		}
	}

	if s.report.Older == 0 {
		return ctx.Err()
	}

	// A blob may have been pieced together from several rounds.
	wrong, err := c.judge(ctx, r, s.data)
	s.report.Lost = united(s.report.Lost, slices.DeleteFunc(wrong, func(part Range) bool { return !overlaps(lost, part) }))

	return err
}

// mostUsefulFirst orders shards by what each adds to some coefficients and to those before it.
func mostUsefulFirst(shards []olderShard, have coding.Matrix) (ordered []olderShard) {
	for rest := slices.Clone(shards); len(rest) > 0; {
		ranks := make([]int, len(rest))
		for i, shard := range rest {
			ranks[i] = slices.Concat(have, shard.coefficients).Rank()
		}

		best := slices.Index(ranks, slices.Max(ranks))
		have, ordered = slices.Concat(have, rest[best].coefficients), append(ordered, rest[best])
		rest = slices.Delete(rest, best, best+1)
	}

	return ordered
}

// standIn decodes with some older shards in the slots of servers.
func (c *Cluster) standIn(ctx context.Context, r Record, s *salvage, shards []olderShard, slots []int) error {
	var (
		standIns [MaxServers]*olderShard
		holders  ServerSet
	)

	current := s.report.responsive(r)
	for i := range shards {
		standIns[slots[i]], current, holders = &shards[i], current.Without(slots[i]), holders.With(shards[i].holder)
	}

	d, err := c.download(ctx, r, current, true, standIns)
	if err != nil {
		return err
	}
	data, err := c.vet(ctx, d, true)
	if d.release(); err != nil {
		return err
	}

	// No record vouches for these shards, so what the judge refuses stays lost.
	for _, part := range without(s.report.Lost, united(d.report.Lost, d.report.Spoilt)) {
		copy(s.data[part.Start:part.End], data[part.Start:])
		s.report.Lost, s.report.Older = without(s.report.Lost, []Range{part}), s.report.Older|holders
	}

	return nil
}

// fetchOlder returns what arrives of a shard, with the digest of its own tags.
func (c *Cluster) fetchOlder(ctx context.Context, r Record, o *olderShard) (wholeShard, integrity.Digest) {
	shard := newWholeShard(r)

	if n, err := c.stores[o.holder].Get(ctx, o.name, 0, shard.buffer.Bytes); err == nil {
		shard.receive(r, n)
	}

	shard.clearGaps(r)
	return shard, r.digest(shard.buffer.Bytes[:r.ShardSize()])
}
