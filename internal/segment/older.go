package segment

import (
	"bytes"
	"cmp"
	"context"
	"path"
	"slices"
	"strings"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
)

// maxOlder bounds the headers that one server's listing can make a search read.
const maxOlder = 16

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
	var found [coding.MaxServers][]olderShard

	eachServer(among, func(server int) {
		var names []string
		current := r.ShardName(server)

		_ = c.stores[server].List(ctx, path.Dir(current)+"/", func(o cloudio.Object) error {
			if strings.HasPrefix(path.Base(o.Name), r.ID.String()) && o.Name != current && len(names) < maxOlder {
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

	key := c.key.Shard(r.ID, position, generation)
	plain, authentic := key.OpenHeader(header[headerPrefix:])
	cells, alike := bytes.CutPrefix(plain, r.appendPreamble(nil))
	if !authentic || !alike {
		return olderShard{}, false
	}

	return olderShard{holder, name, key, coding.MatrixOf(cells, r.code.PerServer())}, true
}

// tryOlder lets older shards stand in, for the shards that are gone and then for the damaged ones too.
// It changes the salvage if that loses less.
func (c *Cluster) tryOlder(ctx context.Context, r Record, s *salvage) error {
	all := firstServers(r.Params.Servers)
	older := c.findOlder(ctx, r, all&^s.report.Unreachable)
	empty := all &^ s.report.responsive(r)

	for _, room := range slices.Compact([]ServerSet{empty, empty | s.report.Corrupt}) {
		if len(older) == 0 || room == 0 || len(s.report.Lost) == 0 {
			continue
		}

		var (
			standIns       [coding.MaxServers]*olderShard
			taken, holders ServerSet
		)
		for i, slot := range slices.Concat(empty.Indexes(), (room &^ empty).Indexes()) {
			if i < len(older) {
				standIns[slot], taken, holders = &older[i], taken.With(slot), holders.With(older[i].holder)
			}
		}

		d, err := c.download(ctx, r, all&^empty&^taken, true, standIns)
		if err != nil {
			return err
		}
		data, err := c.vet(ctx, d, true)
		if d.release(); err != nil {
			return err
		}

		// No record vouches for these shards, so what the judge refuses stays lost.
		lost := slices.Concat(d.report.Lost, d.report.Spoilt)
		slices.SortFunc(lost, func(a, b Range) int { return cmp.Compare(a.Start, b.Start) })

		if totalLength(lost) < totalLength(s.report.Lost) {
			s.data, s.report.Lost, s.report.Older = data, lost, holders
		}
	}

	return ctx.Err()
}

// fetchOlder returns what arrives of a shard, with the digest of its own tags.
func (c *Cluster) fetchOlder(ctx context.Context, r Record, o *olderShard) (wholeShard, integrity.Digest) {
	shard := newWholeShard(r)

	if n, err := c.stores[o.holder].Get(ctx, o.name, 0, shard.buffer.Bytes); err == nil {
		shard.receive(r, n)
	}

	return shard, r.digest(shard.buffer.Bytes[:r.ShardSize()])
}
