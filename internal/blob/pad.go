package blob

import (
	"lukechampine.com/blake3"

	"github.com/fmsrfs/fmsrfs/integrity"
)

// Padder makes the bytes that follow a segment's last blob. An auditor cannot tell them from a
// blob's, and they are the same in every attempt to upload that segment.
type Padder struct{ key [32]byte }

// NewPadder derives its key from the master key.
func NewPadder(master integrity.MasterKey) Padder { return Padder{master.Derive("segment padding")} }

// Fill overwrites padding.
func (p Padder) Fill(padding []byte, segment [16]byte) {
	hasher := blake3.New(keySize, p.key[:])
	_, _ = hasher.Write(segment[:]) // neither call ever fails
	_, _ = hasher.XOF().Read(padding)
}
