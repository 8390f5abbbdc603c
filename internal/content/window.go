package content

import (
	"bytes"
	"context"
	"sync"

	"github.com/fmsrfs/fmsrfs/cache"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// Segments are fetched in windows of whole rows. Neighbouring blobs share rows,
// so without windows a tree of small files would be downloaded several times.
const (
	windowTarget = 256 << 10
	maxWindow    = 1 << 20
)

// stretchBuffer has room for a run and the windows around it.
type stretchBuffer [maxRun + 2*maxWindow]byte

var stretchBuffers = sync.Pool{New: func() any { return new(stretchBuffer) }}

func windowSize(record segment.Record) int {
	row := record.Params.RowSize()
	return max(windowTarget/row, 1) * row
}

// stretch is one read of consecutive windows.
type stretch struct {
	*Store
	record      segment.Record
	size        int // of a window
	first, last int
	offset      int // of buf in the segment
	buf         []byte
	keep        bool
}

// readWindows fills buf from a segment, through the caches. The windows at its
// ends are kept in memory for the neighbours; with keep, all are kept on disk.
func (s *Store) readWindows(ctx context.Context, record segment.Record, offset int, buf []byte, keep bool) (err error) {
	r := stretch{Store: s, record: record, size: windowSize(record), offset: offset, buf: buf}
	r.first, r.last = offset/r.size, (offset+len(buf)-1)/r.size
	r.keep = keep || r.last-r.first < 2

	fetches := make([]*cache.Fetch, r.last-r.first+1) // nil for those that are ours
	for i := range fetches {
		if fetch, mine := s.windows.Claim(r.window(r.first + i)); !mine {
			fetches[i] = fetch
		}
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
		if fetch == nil || err != nil {
			continue
		}
		if data := fetch.Wait(ctx); data != nil {
			r.deliver(r.first+i, data)
		} else {
			err = r.load(ctx, r.first+i, r.first+i+1, false, nil)
		}
	}
	return err
}

func (r stretch) window(index int) cache.Window {
	return cache.Window{Segment: r.record.ID, Index: index}
}

// deliver copies the wanted part of data, which starts at a window.
func (r stretch) deliver(index int, data []byte) {
	start := index*r.size - r.offset
	copy(r.buf[max(start, 0):], data[max(-start, 0):])
}

// load delivers the windows from start to before end, unless an earlier load has
// failed. If they were claimed, it settles the claims either way.
func (r stretch) load(ctx context.Context, start, end int, claimed bool, err error) error {
	scratch := stretchBuffers.Get().(*stretchBuffer)
	defer stretchBuffers.Put(scratch)

	span := func(from, to int) []byte {
		return scratch[(from-start)*r.size : min(to*r.size, r.record.Size)-start*r.size]
	}

	for from := start; from < end && err == nil; from++ {
		to := from
		for to < end && !r.Cache.Get(r.window(to), span(to, to+1)) {
			to++
		}
		if to > from {
			err = r.fetch(ctx, r.record, from*r.size, span(from, to))
		}
		for ; from < to && err == nil && r.keep; from++ {
			r.Cache.Put(r.window(from), span(from, from+1))
		}
		from = to
	}

	for index := start; claimed && index < end; index++ {
		var shared []byte
		if err == nil && (index == r.first || index == r.last) {
			shared = bytes.Clone(span(index, index+1))
		}
		r.windows.Fill(r.window(index), shared, true)
	}

	if err == nil {
		r.deliver(start, span(start, end))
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
