package commit

import (
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// books implements servers.Books.
type books struct{ *home.State }

func (b books) Version() catalog.Hash { return b.Index.Head().Hash }

func (b books) Held(server int) (shards, catalog int64) {
	if tally, err := b.Index.Tally(); err == nil { // the next commit meets the same error
		shards = tally.Held[server]
	}
	return shards, b.Index.Head().CatalogBytes()
}

func (b books) Names(server int, shard string) bool {
	id, _ := segment.ParseShardName(shard)
	record, err := b.Index.Segment(id)
	return err == nil && record.Names(server, shard)
}
