package segment

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
)

// The layouts in this file are described in docs/format-segments.md.
const (
	formatVersion = 1
	// preambleSize covers the version, the parameters and the size, with which
	// both a record and a shard's header begin.
	preambleSize = 13
	// headerPrefix is the clear length before a sealed header.
	headerPrefix = 2
)

var errMalformed = errors.New("malformed segment record")

func (r Record) appendPreamble(dst []byte) []byte {
	p := r.Params
	dst = append(dst, formatVersion, byte(p.Code), byte(p.Servers), byte(p.Need), byte(p.AECCTotal), byte(p.AECCData))
	dst = binary.BigEndian.AppendUint16(dst, uint16(p.PermutationBlock))
	dst = append(dst, byte(p.Tokens))

	return binary.BigEndian.AppendUint32(dst, uint32(r.Size))
}

func (r *Record) parsePreamble(b []byte) error {
	if b[0] != formatVersion {
		return fmt.Errorf("segment record has format %d, which this fmsrfs does not know: upgrade it", b[0])
	}

	r.Params = Params{
		Code: coding.Kind(b[1]), Servers: int(b[2]), Need: int(b[3]), AECCTotal: int(b[4]), AECCData: int(b[5]),
		PermutationBlock: int(binary.BigEndian.Uint16(b[6:])), Tokens: int(b[8]),
	}

	if err := r.Params.Validate(); err != nil {
		return fmt.Errorf("%w: %w", errMalformed, err)
	}

	size := binary.BigEndian.Uint32(b[9:])
	if size > MaxSize {
		return fmt.Errorf("%w: %d bytes is too large", errMalformed, size)
	}

	r.Size = int(size)

	return nil
}

func (r Record) headerSize() int {
	shape := r.Params.shape()
	return headerPrefix + preambleSize + shape.PerServer()*shape.Natives() + integrity.TagSize
}

// header returns the start of a shard, with which k shards and the audit key
// decode even without their record.
func (r Record) header(server int, key *integrity.ShardKey) []byte {
	plain := append(r.appendPreamble(nil), r.code.Matrix.Rows(r.chunksOf(server)).Bytes()...)
	prefix := binary.BigEndian.AppendUint16(nil, uint16(r.headerSize()-headerPrefix))

	return key.AppendHeader(prefix, plain)
}

// MarshalBinary encodes a record that Upload, Repair or UnmarshalBinary made.
func (r Record) MarshalBinary() ([]byte, error) {
	if err := r.validate(); err != nil {
		return nil, err
	}

	var missing uint16
	for _, position := range r.positionsOf(r.Missing.Indexes()...) {
		missing |= 1 << position
	}

	b := append(r.appendPreamble(r.appendExtension(nil)), r.ID[:]...)
	b = binary.BigEndian.AppendUint16(b, missing)
	b = append(b, byte(r.code.LastRepaired))

	for position, shard := range r.shards[:r.Params.Servers] {
		b = append(b, shard.generation[:]...)
		b = append(b, shard.digest[:]...)
		b = append(b, r.code.LastHelpers[position])
	}

	return slices.Concat(b, r.code.Matrix.Bytes(), MarshalTokens(r.Tokens)), nil
}

// UnmarshalBinary is the inverse of MarshalBinary. It keeps no part of data.
func (r *Record) UnmarshalBinary(data []byte) error {
	var parsed Record

	data, err := parsed.parseExtension(data)
	if err != nil || len(data) < preambleSize {
		return errMalformed
	}

	if err := parsed.parsePreamble(data); err != nil {
		return err
	}

	if err := parsed.parseBody(bytes.NewBuffer(data[preambleSize:])); err != nil {
		return err
	}

	if err := parsed.validate(); err != nil {
		return err
	}

	*r = parsed

	return nil
}

func (r *Record) parseBody(in *bytes.Buffer) (err error) {
	const (
		fixedSize     = len(ID{}) + 2 + 1
		perServerSize = len(integrity.Generation{}) + len(integrity.Digest{}) + 1
	)

	shape := r.Params.shape()
	cells := shape.Chunks() * shape.Natives()

	if !r.validHolders() || in.Len() < fixedSize+shape.Servers*perServerSize+cells {
		return errMalformed
	}

	r.ID = ID(in.Next(len(r.ID)))

	for _, position := range ServerSet(binary.BigEndian.Uint16(in.Next(2))).Indexes() {
		if position >= shape.Servers {
			return errMalformed
		}

		r.Missing = r.Missing.With(r.holder(position).Server)
	}

	r.code = coding.Code{Shape: shape, LastRepaired: int(in.Next(1)[0])}

	for position := range shape.Servers {
		shard := &r.shards[position]
		shard.generation = integrity.Generation(in.Next(len(shard.generation)))
		shard.digest = integrity.Digest(in.Next(len(shard.digest)))
		r.code.LastHelpers[position] = in.Next(1)[0]
	}

	r.code.Matrix = coding.MatrixOf(bytes.Clone(in.Next(cells)), shape.Chunks())
	r.Tokens, err = UnmarshalTokens(in.Bytes())

	return err
}

// validate makes sure that no field can send an index out of range.
func (r Record) validate() error {
	shape := r.Params.shape()

	valid := r.Params.Validate() == nil && r.code.Shape == shape && r.Size >= 0 && r.Size <= MaxSize &&
		r.validHolders() && r.Missing&^r.Holders() == 0 && r.Key >= 0 && r.Key <= maxKey &&
		r.code.LastRepaired < shape.Servers && int(slices.Max(r.code.LastHelpers[:])) < shape.PerServer() &&
		len(r.Tokens) <= MaxTokens &&
		!slices.ContainsFunc(r.Tokens, func(t Token) bool { return len(t.natives) != shape.Natives() })
	if !valid {
		return errMalformed
	}

	return nil
}
