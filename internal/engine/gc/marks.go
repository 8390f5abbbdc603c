package gc

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"os"
	"slices"
	"sort"

	"github.com/fmsrfs/fmsrfs/internal/blob"
)

// maxMarks bounds the marks in memory, at 8 bytes each. More go to a file, in sorted runs.
const maxMarks = 4 << 20

const (
	prefixes = 256
	markSize = 8
)

// mark is the start of a blob's ID, and in its last bit pastOnly. Two blobs that share
// one only keep each other alive.
type mark uint64

// pastOnly is for a blob that only earlier versions need. It sorts last, so any other mark of the blob outlasts it.
const pastOnly mark = 1

func markOf(id blob.ID) mark { return mark(binary.BigEndian.Uint64(id[:])) &^ pastOnly }

func (m mark) sameBlob(other mark) bool { return m|pastOnly == other|pastOnly }

func sortMarks(marks []mark) []mark {
	slices.Sort(marks)
	return slices.CompactFunc(marks, mark.sameBlob)
}

// markSet is filled once, and then read by the first byte.
type markSet struct {
	dir   string
	limit int

	recent []mark
	file   *os.File // it has no name, so a kill leaves nothing
	size   int64
	// pieces has, by first byte, where the file has such marks.
	pieces [prefixes][]piece
}

// piece has a checksum, since a mark that the disk spoils would let live data go.
type piece struct {
	offset, size int64
	sum          uint32
}

func (s *markSet) add(m mark) error {
	if s.recent = append(s.recent, m); len(s.recent) < s.limit {
		return nil
	}
	return s.spill()
}

// seal ends the filling.
func (s *markSet) seal() error {
	if s.file != nil {
		err := s.spill()
		s.recent = nil
		return err
	}

	s.recent = sortMarks(s.recent)
	return nil
}

func (s *markSet) recentWith(prefix int) []mark {
	from := func(prefix int) int {
		return sort.Search(len(s.recent), func(i int) bool { return int(s.recent[i]>>56) >= prefix })
	}
	return s.recent[from(prefix):from(prefix+1)]
}

func (s *markSet) spill() (err error) {
	if s.file == nil {
		if s.file, err = os.CreateTemp(s.dir, "marks-*.tmp"); err != nil {
			return err
		}
		if err := os.Remove(s.file.Name()); err != nil {
			return err
		}
	}

	s.recent = sortMarks(s.recent)

	var data []byte
	for prefix := range prefixes {
		data = data[:0]
		for _, m := range s.recentWith(prefix) {
			data = binary.BigEndian.AppendUint64(data, uint64(m))
		}
		if len(data) == 0 {
			continue
		}

		if _, err := s.file.WriteAt(data, s.size); err != nil {
			return err
		}
		s.pieces[prefix] = append(s.pieces[prefix], piece{s.size, int64(len(data)), crc32.ChecksumIEEE(data)})
		s.size += int64(len(data))
	}

	s.recent = s.recent[:0]
	return nil
}

// with returns the marks that have some first byte, in order, each once.
func (s *markSet) with(prefix int) (marks []mark, err error) {
	if s.file == nil {
		return s.recentWith(prefix), nil
	}

	for _, p := range s.pieces[prefix] {
		data := make([]byte, p.size)
		if _, err := s.file.ReadAt(data, p.offset); err != nil {
			return nil, err
		} else if crc32.ChecksumIEEE(data) != p.sum {
			return nil, fmt.Errorf("the disk of %s gives back other bytes than were written", s.dir)
		}

		for encoded := range slices.Chunk(data, markSize) {
			marks = append(marks, mark(binary.BigEndian.Uint64(encoded)))
		}
	}

	return sortMarks(marks), nil
}

func (s *markSet) close() {
	if s.file != nil {
		_ = s.file.Close() // nothing in it is needed any more
	}
}
