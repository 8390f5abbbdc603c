package segment

import (
	"bytes"
	"maps"

	"github.com/fmsrfs/fmsrfs/internal/base/wire"
)

// A record that needs more than format 1 starts with this byte and some fields. The plain record follows.
const extendedVersion = 2

const (
	holdersTag = iota + 1
	keyTag
)

// maxKey bounds a record's Key.
const maxKey = 255

func (r Record) appendExtension(dst []byte) []byte {
	if r.holders == nil && r.Key == 0 && len(r.unknown) == 0 {
		return dst
	}

	fields := make(wire.Fields)
	maps.Copy(fields, r.unknown)
	fields.SetSize(keyTag, int64(r.Key))

	var list wire.Writer
	for _, holder := range r.holders {
		list.Uint(uint64(holder.Number))
		list.Uint(uint64(holder.Server))
	}

	if list != nil {
		fields[holdersTag] = list
	}

	w := append(wire.Writer(dst), extendedVersion)
	w.Bytes(fields.Encode())

	return w
}

// parseExtension returns the plain record.
func (r *Record) parseExtension(data []byte) ([]byte, error) {
	if len(data) == 0 || data[0] != extendedVersion {
		return data, nil
	}

	encoded := wire.NewReader(data[1:]).Bytes()
	fields, err := wire.DecodeFields(bytes.Clone(encoded))
	if err != nil {
		return nil, errMalformed
	}

	r.Key = int(min(fields.Size(keyTag), maxKey+1))

	list := wire.NewReader(fields[holdersTag])
	for list.More() {
		r.holders = append(r.holders, Holder{Number: int(list.Uint32()), Server: int(list.Bounded(MaxServers))})
	}

	delete(fields, keyTag)
	delete(fields, holdersTag)
	r.unknown = fields

	extension := r.appendExtension(nil)
	rest, canonical := bytes.CutPrefix(data, extension)
	if list.End() != nil || len(extension) == 0 || !canonical {
		return nil, errMalformed
	}

	return rest, nil
}
