package blobstore

import (
	"context"

	"github.com/fmsrfs/fmsrfs/cache"
	"github.com/fmsrfs/fmsrfs/internal/buffer"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// Segments are fetched in windows of whole rows. Neighbouring blobs share rows,
// so without windows a tree of small files would be downloaded several times.
const windowTarget = 256 << 10

func windowSize(record segment.Record) int {
	row := record.Params.RowSize()
	return max(windowTarget/row, 1) * row
}

// stretch is one read of consecutive windows.
type stretch struct {
	*Store
	record      segment.Record
	wanted      catalog.Location
	size        int // of a window
	first, last int
	data        []byte // from the first to the last
	keep        bool
}

// readWindows lends a range of a segment to use, reading through the caches. The
// windows at its ends stay in memory for the neighbours; with keep, or if there
// are no others, they are kept on disk.
func (s *Store) readWindows(ctx context.Context, record segment.Record, at catalog.Location, keep bool, use func([]byte)) (err error) {
	r := stretch{Store: s, record: record, wanted: at, size: windowSize(record)}
	r.first, r.last = at.Offset/r.size, (at.End()-1)/r.size
	r.keep = keep || r.last-r.first < 2

	scratch := buffer.New((r.last - r.first + 1) * r.size)
	defer scratch.Release()
	r.data = scratch.Bytes

	fetches := make([]*cache.Fetch, r.last-r.first+1) // nil for those that are ours
	for i := range fetches {
		fetches[i] = s.windows.Claim(r.window(r.first + i))
	}

	// Our own come first, or two readers could wait for each other.
	for i := 0; i < len(fetches); i++ {
		end := i
		for end < len(fetches) && fetches[end] == nil {
			end++
		}
		if end > i {
			err = r.load(ctx, r.first+i, r.first+end, true, err)
		}
		i = end
	}

	for i, fetch := range fetches {
		switch index := r.first + i; {
		case fetch == nil:
		case err != nil:
			fetch.Release()
		case !fetch.Use(ctx, func(data []byte) { r.deliver(index, data) }):
			err = r.load(ctx, index, index+1, false, nil)
		}
	}

	if err == nil {
		use(r.data[at.Offset-r.first*r.size:][:at.Length])
	}
	return err
}

func (r stretch) window(index int) cache.Window {
	return cache.Window{Segment: r.record.ID, Index: index}
}

// span returns the place of the windows from one to before another.
func (r stretch) span(from, to int) []byte {
	return r.data[(from-r.first)*r.size : min(to*r.size, r.record.Size)-r.first*r.size]
}

// deliver copies the wanted part of a window.
func (r stretch) deliver(index int, window []byte) {
	start, end := max(r.wanted.Offset-index*r.size, 0), min(r.wanted.End()-index*r.size, len(window))
	copy(r.span(index, index+1)[start:], window[start:end])
}

// load reads the windows from start to before end, unless an earlier load has
// failed. If they were claimed, it settles the claims either way.
func (r stretch) load(ctx context.Context, start, end int, claimed bool, err error) error {
	for from := start; from < end && err == nil; from++ {
		to := from
		for to < end && !r.Cache.Get(r.window(to), r.span(to, to+1)) {
			to++
		}
		if to > from {
			err = r.fetch(ctx, r.record, from*r.size, r.span(from, to))
		}
		for ; from < to && err == nil && r.keep; from++ {
			r.Cache.Put(r.window(from), r.span(from, from+1))
		}
		from = to
	}

	for index := start; claimed && index < end; index++ {
		var shared *buffer.Buffer
		if err == nil && (index == r.first || index == r.last) {
			shared = buffer.Clone(r.span(index, index+1))
		}
		r.windows.Fill(r.window(index), shared)
	}
	return err
}

func (s *Store) dropWindows(record segment.Record, at catalog.Location) {
	size := windowSize(record)
	for index := at.Offset / size; index*size < at.End(); index++ {
		s.windows.Drop(cache.Window{Segment: record.ID, Index: index})
		s.Cache.Drop(cache.Window{Segment: record.ID, Index: index})
	}
}
