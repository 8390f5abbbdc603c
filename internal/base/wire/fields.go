package wire

import (
	"encoding/binary"
	"maps"
	"slices"
)

// Fields is a record of tagged values. A reader passes over the tags that it does not
// know, so a later release can add one without a new layout.
type Fields map[uint64][]byte

// Encode returns the fields in order of their tags.
func (f Fields) Encode() []byte {
	var w Writer
	for _, tag := range slices.Sorted(maps.Keys(f)) {
		w.Uint(tag)
		w.Bytes(f[tag])
	}
	return w
}

// DecodeFields undoes Encode.
func DecodeFields(data []byte) (Fields, error) {
	fields, r := make(Fields), NewReader(data)

	for last := uint64(0); r.More(); {
		tag := r.Uint()
		if tag <= last {
			r.Fail()
		}
		fields[tag], last = r.Bytes(), tag
	}
	return fields, r.End()
}

// SetSize stores a number that is not negative. Zero takes no field.
func (f Fields) SetSize(tag uint64, size int64) {
	if size > 0 {
		f[tag] = binary.AppendUvarint(nil, uint64(size))
	}
}

// Size undoes SetSize.
func (f Fields) Size(tag uint64) int64 { return NewReader(f[tag]).Size() }
