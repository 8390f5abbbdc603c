// Package blob cuts file content into blobs, names them and seals them. It does
// no I/O, and knows neither files nor segments.
package blob

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/hex"
	"errors"
	"fmt"
	"sync"

	"github.com/klauspost/compress/zstd"
	"lukechampine.com/blake3"

	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/buffer"
)

const (
	// MaxSize is the most content in one blob.
	MaxSize = 2 << 20
	// Overhead is the most that sealing adds: encoding byte, nonce and tag.
	Overhead = 1 + 12 + 16

	keySize = 32

	encodingRaw  = 0
	encodingZstd = 1

	// Below this, a zstd frame's own header outweighs any saving.
	minCompressed = 64
	// A large blob is compressed only if one of a few samples shrinks.
	sampleSize  = 4 << 10
	sampleCount = 4
)

var (
	// ErrForged reports sealed bytes that are not the blob that was asked for.
	ErrForged = errors.New("blob fails authentication")
	// ErrUnsupported reports an authentic blob in an unknown encoding.
	ErrUnsupported = errors.New("a newer fmsrfs wrote this data; upgrade fmsrfs")
)

// ID names a blob by a keyed hash of its content. Nobody without the key can
// search for a collision, so 160 bits are ample.
type ID [20]byte

func (id ID) String() string { return hex.EncodeToString(id[:]) }

// Borrow returns a buffer with room for any blob, sealed or open.
func Borrow() *buffer.Buffer { return buffer.New(MaxSize + sampleSize) }

// Sealer holds an archive's blob keys. It is safe for concurrent use.
type Sealer struct {
	Padder

	names, keys *keyedHash
	gear        gearTable
	encoder     *zstd.Encoder
	decoder     *zstd.Decoder

	// Wary has Open check the content against its name too. Whoever has stolen the key can
	// seal anything, but cannot find other content of the same name.
	Wary bool
}

// NewSealer derives the blob keys from the master key.
func NewSealer(master integrity.MasterKey) (*Sealer, error) {
	// The AEAD authenticates the content, so zstd's checksum would buy nothing.
	encoder, err := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest),
		zstd.WithEncoderCRC(false), zstd.WithWindowSize(MaxSize))
	if err != nil {
		return nil, err
	}
	decoder, err := zstd.NewReader(nil, zstd.WithDecoderMaxMemory(MaxSize))
	if err != nil {
		return nil, err
	}

	return &Sealer{
		Padder:  NewPadder(master),
		names:   newKeyedHash(master.Derive("blob name"), len(ID{})),
		keys:    newKeyedHash(master.Derive("blob data"), keySize),
		gear:    newGearTable(master.Derive("blob cut")),
		encoder: encoder,
		decoder: decoder,
	}, nil
}

// Name returns the ID of the blob with this content.
func (s *Sealer) Name(content []byte) ID {
	var id ID
	s.names.sum(id[:0], content)
	return id
}

// Seal compresses content if that helps, and encrypts it into buf's memory.
func (s *Sealer) Seal(buf []byte, id ID, content []byte) []byte {
	encoding, body := byte(encodingRaw), content

	if s.mayShrink(content) {
		scratch := Borrow()
		defer scratch.Release()

		if packed := s.encoder.EncodeAll(content, scratch.Bytes[:0]); len(packed) < len(content) {
			encoding, body = encodingZstd, packed
		}
	}

	return s.aead(id).Seal(append(buf[:0], encoding), nil, body, []byte{encoding})
}

func (s *Sealer) mayShrink(content []byte) bool {
	if len(content) < 4*sampleCount*sampleSize {
		return len(content) >= minCompressed
	}

	scratch := make([]byte, 0, sampleSize+minCompressed)
	step := (len(content) - sampleSize) / (sampleCount - 1)
	for i := range sampleCount {
		if len(s.encoder.EncodeAll(content[i*step:][:sampleSize], scratch)) < sampleSize {
			return true
		}
	}
	return false
}

// ContentSize returns the room that Open needs, and whether it fills it exactly.
func ContentSize(sealed []byte) (size int, exact bool) {
	if len(sealed) < Overhead || sealed[0] != encodingRaw {
		return MaxSize, false
	}
	return len(sealed) - Overhead, true
}

// Open authenticates a sealed blob and returns its content, in buf's memory if
// it fits there.
func (s *Sealer) Open(buf []byte, id ID, sealed []byte) ([]byte, error) {
	content, err := s.open(buf, id, sealed)
	if err == nil && s.Wary && s.Name(content) != id {
		return nil, ErrForged
	}
	return content, err
}

func (s *Sealer) open(buf []byte, id ID, sealed []byte) ([]byte, error) {
	if len(sealed) < Overhead || len(sealed) > MaxSize+Overhead {
		return nil, ErrForged
	}

	body := buf
	if sealed[0] != encodingRaw {
		scratch := Borrow()
		defer scratch.Release()
		body = scratch.Bytes
	}

	body, err := s.aead(id).Open(body[:0], nil, sealed[1:], sealed[:1])
	if err != nil {
		return nil, ErrForged
	}
	if sealed[0] == encodingRaw {
		return body, nil
	}
	if sealed[0] != encodingZstd {
		return nil, fmt.Errorf("blob %s has encoding %d: %w", id, sealed[0], ErrUnsupported)
	}

	content, err := s.decoder.DecodeAll(body, buf[:0])
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrForged, err)
	}
	return content, nil
}

// aead gives each blob a key of its own. That binds the bytes to the name, and
// keeps random nonces far from their limit however large the archive grows.
func (s *Sealer) aead(id ID) cipher.AEAD {
	block, err := aes.NewCipher(s.keys.sum(make([]byte, 0, keySize), id[:]))
	if err != nil {
		panic(err) // the key's length is fixed
	}
	aead, err := cipher.NewGCMWithRandomNonce(block)
	if err != nil {
		panic(err) // the cipher is AES
	}
	return aead
}

// keyedHash reuses its hashers, each of which is larger than a typical file.
type keyedHash struct{ hashers sync.Pool }

func newKeyedHash(key [32]byte, size int) *keyedHash {
	return &keyedHash{sync.Pool{New: func() any { return blake3.New(size, key[:]) }}}
}

func (k *keyedHash) sum(dst, data []byte) []byte {
	hasher := k.hashers.Get().(*blake3.Hasher)
	defer k.hashers.Put(hasher)

	hasher.Reset()
	_, _ = hasher.Write(data) // a hash's Write never fails
	return hasher.Sum(dst)
}
