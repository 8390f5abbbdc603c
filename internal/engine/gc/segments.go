package gc

import (
	"encoding/binary"
	"sort"

	"github.com/fmsrfs/fmsrfs/internal/segment"
)

type segmentUse struct {
	id                 segment.ID
	size, live, stored int64
	gain               int64 // what its going frees
	rows, deadRows     int32 // of blobs
	doomed             bool  // it is to go, once its live blobs have moved
}

// segmentTable is in order of ID. A map would take twice the memory, and 100 TB are 3 million segments.
type segmentTable []segmentUse

// find returns nil for a segment that has no record.
func (t segmentTable) find(id segment.ID) *segmentUse {
	start := binary.BigEndian.Uint64(id[:])

	i := sort.Search(len(t), func(i int) bool { return binary.BigEndian.Uint64(t[i].id[:]) >= start })
	for ; i < len(t) && binary.BigEndian.Uint64(t[i].id[:]) == start; i++ {
		if t[i].id == id {
			return &t[i]
		}
	}
	return nil
}

func (t segmentTable) all(yield func(*segmentUse) bool) {
	for i := range t {
		if !yield(&t[i]) {
			return
		}
	}
}
