package reshape

import (
	"context"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/blobstore"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers/placement"
)

// Plan is what a Reshape would do, by the catalog alone.
type Plan struct {
	Layout           catalog.Shape
	Recoded, Shifted int64
	// Before and After count the failures that the archive outlasts.
	Before, After int
	// Overfull servers are known to lack the room for their share.
	Overfull segment.ServerSet
	// Shares is by index.
	Shares [segment.MaxServers]Share
}

// Share is one server's part in a Plan.
type Share struct {
	Read, Written cloudio.Usage
	// Stored is the size of its shards afterwards.
	Stored int64
}

// Plan changes nothing, and asks no server.
func (r *Reshaper) Plan(ctx context.Context, o Options) (p Plan, err error) {
	if p.Layout, err = r.layoutOf(o); err != nil {
		return p, err
	}
	p.Before, p.After = r.margins(p.Layout)

	chooser, err := r.newBalancer()
	if err != nil {
		return p, err
	}
	if !o.isZero() {
		chooser.shares = nil
	}

	wanted, data := r.Pool.Roster(), int64(0)
	wanted.Layout, wanted.Extended = p.Layout, true

	err = r.Spool.EachSegment(segment.ID{}, func(record segment.Record) error {
		if !local.SpreadOf(record).IsOutdated(wanted) {
			p.shift(record, chooser)
			return ctx.Err()
		}

		p.Recoded, data = p.Recoded+1, data+int64(record.Size)
		p.read(record, chooser.survey)
		return ctx.Err()
	})

	p.write(data, r.Repairer.Mover.Params(), int(r.Pool.SegmentSize(wanted)), wanted.Staying(), chooser.survey)
	return p, err
}

func (p *Plan) shift(record segment.Record, chooser *chooser) {
	leaving, size := chooser.Leaving(record), record.ShardSize()
	if leaving != 0 {
		p.Shifted++
	}

	for _, from := range leaving.Indexes() {
		if to, err := chooser.Target(record, from, record.Holders()); err == nil {
			record = record.Moved(from, segment.Holder{Server: to})
			add(&p.Shares[from].Read, cloudio.Usage{BytesRead: size, Requests: 1})
			add(&p.Shares[to].Written, cloudio.Usage{BytesWritten: size, Requests: 1})
		}
	}

	for _, server := range record.Holders().Indexes() {
		p.Shares[server].Stored += size
	}
}

// read deals a segment's download out evenly, since the fastest servers are not known beforehand.
func (p *Plan) read(record segment.Record, survey *placement.Survey) {
	width := int64(record.Params.Servers)
	requests := (int64(record.Size)/blobstore.RunSize + 1) * int64(record.Params.RowSize()/integrity.BlockSize)

	for _, server := range record.Holders().Indexes() {
		add(&p.Shares[server].Read, cloudio.Usage{BytesRead: int64(record.Size) / width, Requests: (requests + width - 1) / width})
		survey.Add(server, -record.ShardSize())
	}
}

func (p *Plan) write(data int64, params segment.Params, usualSize int, among segment.ServerSet, survey *placement.Survey) {
	params.Code, params.Servers, params.Need = p.Layout.Code, p.Layout.Servers, p.Layout.Need

	for ; data > 0; data -= int64(usualSize) {
		size := segment.Record{Params: params, Size: params.Padded(int(min(data, int64(usualSize))))}.ShardSize()

		for _, server := range survey.Choose(among, params.Servers, size).Indexes() {
			if survey.Servers[server].Room < size {
				p.Overfull = p.Overfull.With(server)
			}
			survey.Add(server, size)
			p.Shares[server].Stored += size
			add(&p.Shares[server].Written, cloudio.Usage{BytesWritten: size, Requests: 1})
		}
	}
}

func add(to *cloudio.Usage, more cloudio.Usage) {
	to.BytesRead, to.BytesWritten, to.Requests = to.BytesRead+more.BytesRead, to.BytesWritten+more.BytesWritten, to.Requests+more.Requests
}
