package local

import (
	"bytes"
	"encoding/binary"
	"errors"

	"github.com/fmsrfs/fmsrfs/internal/base/wire"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
)

// lineFile keeps a Line aside.
const lineFile = "line" + asideSuffix

// Line is what a home's own commits changed, after the last that the archive shares with it.
type Line struct {
	// Base is that shared commit; 0 if it is not known.
	Base uint64
	// Merged changes are those that the archive has taken in as a fork's. New are the rest.
	Merged, New []catalog.Change
}

// LineBeside returns what this index has that another of the same archive has gone on without.
func (x *Index) LineBeside(other *Index) (line Line, err error) {
	ours, theirs := x.Snapshot(), other.Snapshot()
	defer ours.Close()
	defer theirs.Close()

	var shared, merged uint64 // batches
	for number := x.Head().Number; number > 0; number-- {
		point, err := ours.Rows().Point(number)
		if errors.Is(err, ErrNoRow) {
			break
		} else if err != nil {
			return line, err
		}

		// As in Descends, what a gc has dropped counts as shared.
		twin, err := theirs.Rows().Point(number)
		if (err != nil && number <= other.Head().Number) || (err == nil && bytes.Equal(twin.Encode(), point.Encode())) {
			line.Base, shared = number, point.Through
			break
		}

		hash, _ := x.HashOf(number)
		if _, err := theirs.Rows().Get(catalog.MergedKey(hash)); err == nil {
			merged = max(merged, point.Through)
		}
	}

	add := func(batch uint64, change catalog.Change) {
		if batch > max(shared, merged) {
			line.New = append(line.New, change)
		} else if batch > shared {
			line.Merged = append(line.Merged, change)
		}
	}
	err = ours.Dump("", func(v catalog.Version) error {
		if v.Until == 0 {
			add(v.Since, catalog.Change{Key: v.Key, Value: v.Value})
		} else if v.Until > shared {
			if _, err := ours.Rows().Get(v.Key); errors.Is(err, ErrNoRow) {
				add(v.Until, catalog.Change{Key: v.Key, Removed: true})
			}
		}
		return nil
	})
	return line, err
}

func (l Line) encode() []byte {
	var w wire.Writer
	catalog.WriteChanges(&w, l.Merged)
	catalog.WriteChanges(&w, l.New)

	return binary.BigEndian.AppendUint32(w, checksum(w))
}

func decodeLine(data []byte) (l Line, ok bool) {
	end := len(data) - 4
	if end < 0 || checksum(data[:end]) != binary.BigEndian.Uint32(data[end:]) {
		return l, false
	}

	r := wire.NewReader(data[:end])
	l.Merged = catalog.ReadChanges(r)
	l.New = catalog.ReadChanges(r)
	return l, r.End() == nil
}
