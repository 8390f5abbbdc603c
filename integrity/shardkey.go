package integrity

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"math"
	"slices"
)

const (
	// BlockSize is the number of a chunk's bytes under one tag.
	BlockSize = 4096
	// TagSize is the size of the tag that follows each block.
	TagSize = 16
	// SealedSize is the size of a stored block.
	SealedSize = BlockSize + TagSize

	nonceSize = 12
	// headerChunk stands for the chunk in the nonce of a shard's header.
	headerChunk = math.MaxUint32
	// firstCounter is where GCM starts the keystream that it encrypts with.
	firstCounter = 2
)

// Generation tells apart the contents that a shard has had. A new one for every
// attempt to write a shard keeps pads and nonces from being used twice.
type Generation [16]byte

// NewGeneration draws a random generation.
func NewGeneration() Generation {
	var generation Generation
	rand.Read(generation[:])

	return generation
}

// Digest is a hash of all of a shard's tags. Kept away from the shard, it can
// confirm contents whose stored tags were destroyed.
type Digest [16]byte

// DigestTags hashes tags that lie one after the other.
func DigestTags(tags []byte) Digest {
	sum := sha256.Sum256(tags)
	return Digest(sum[:len(Digest{})])
}

// ShardKey blinds and tags the blocks of one generation of one shard, with
// AES-256-GCM. It is safe for concurrent use.
type ShardKey struct {
	block cipher.Block
	gcm   cipher.AEAD
}

// Shard derives the key of a shard. Servers count from 0.
func (k AuditKey) Shard(segment [16]byte, server int, generation Generation) *ShardKey {
	block := newAES(derive(k, "shard", slices.Concat(segment[:], []byte{byte(server)}, generation[:])))

	gcm, err := cipher.NewGCM(block)
	if err != nil {
		panic(err) // only a wrong block size fails
	}

	return &ShardKey{block, gcm}
}

// counter returns the first counter block of a position. It begins with the nonce.
func counter(chunk uint32, row int) []byte {
	b := make([]byte, aes.BlockSize)
	binary.BigEndian.PutUint32(b, chunk)
	binary.BigEndian.PutUint64(b[4:], uint64(row))
	binary.BigEndian.PutUint32(b[nonceSize:], firstCounter)

	return b
}

// Seal writes a blinded block and its tag to sealed. The shard's chunks count
// from 0. What is stored must never be sealed with two contents at one position.
func (k *ShardKey) Seal(sealed, block []byte, chunk, row int) {
	k.gcm.Seal(sealed[:0:SealedSize], counter(uint32(chunk), row)[:nonceSize], block, nil)
}

// Open verifies a sealed block and unblinds it into block, which may be the
// start of sealed. After a failure the content of block is undefined.
func (k *ShardKey) Open(block, sealed []byte, chunk, row int) bool {
	_, err := k.gcm.Open(block[:0:BlockSize], counter(uint32(chunk), row)[:nonceSize], sealed[:SealedSize], nil)
	return err == nil
}

// AddPad adds a position's blinding to a block, or removes it, verifying nothing.
func (k *ShardKey) AddPad(block []byte, chunk, row int) {
	cipher.NewCTR(k.block, counter(uint32(chunk), row)).XORKeyStream(block, block)
}

// AppendHeader seals the shard's header and appends it to dst.
func (k *ShardKey) AppendHeader(dst, header []byte) []byte {
	return k.gcm.Seal(dst, counter(headerChunk, 0)[:nonceSize], header, nil)
}

// OpenHeader undoes AppendHeader, and reports whether the header is authentic.
func (k *ShardKey) OpenHeader(sealed []byte) ([]byte, bool) {
	header, err := k.gcm.Open(nil, counter(headerChunk, 0)[:nonceSize], sealed, nil)
	return header, err == nil
}
