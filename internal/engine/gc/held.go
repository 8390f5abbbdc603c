package gc

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
	"github.com/fmsrfs/fmsrfs/internal/servers"
	"github.com/fmsrfs/fmsrfs/internal/servers/retention"
)

// sized is some objects, with the room that each takes.
type sized map[commit.Object]int64

// inOrder has the servers take turns, so that all of them work at once.
func (s sized) inOrder() []commit.Object {
	return slices.SortedFunc(maps.Keys(s), func(a, b commit.Object) int {
		return cmp.Or(strings.Compare(a.Name, b.Name), cmp.Compare(a.Server, b.Server))
	})
}

func (s sized) total() (bytes int64) {
	for _, size := range s {
		bytes += size
	}
	return bytes
}

// holdings are the objects that buckets keep as old versions, although gc has deleted them.
type holdings map[commit.Object]retention.Held

// settle takes them out of what a result calls freed, and says why they stay.
func (h holdings) settle(r Result, pool *servers.Pool, dry bool) Result {
	for i, server := range pool.Members() {
		var all retention.Held
		for o, held := range h {
			if o.Server == i {
				all.Bytes, all.Cause = all.Bytes+held.Bytes, held.Cause
			}
		}
		r.BytesHeld += all.Bytes

		switch size := units.FormatSize(all.Bytes); {
		case dry && server.Lock() > 0 && r.BytesFreed > 0:
			r.Warnings = append(r.Warnings, fmt.Sprintf("server %d frees its share only as the locks end", server.Number()))
		case all.Cause == nil:
		case server.Lock() > 0:
			r.Warnings = append(r.Warnings, fmt.Sprintf("server %d keeps %s that is locked, or that the key may not delete as a version; "+
				"a gc deletes that once the locks have ended", server.Number(), size))
		default:
			r.Warnings = append(r.Warnings, fmt.Sprintf("nothing was freed of %s on server %d, whose bucket keeps and bills it as old versions (%v); %s",
				size, server.Number(), all.Cause, servers.LifecycleAdvice))
		}
	}

	r.BytesFreed = max(r.BytesFreed-r.BytesHeld, 0)
	return r
}
