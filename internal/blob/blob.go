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
	"sync/atomic"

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
	// The high bits of the encoding byte are the last ones of the key's number.
	keyShift     = 4
	encodingMask = 1<<keyShift - 1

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

// borrowFor knows two sizes only, so that its buffers are used again.
func borrowFor(size uint64) *buffer.Buffer {
	const small = 128 << 10

	if size > small {
		return Borrow()
	}
	return buffer.New(small + sampleSize)
}

// Sealer holds an archive's blob keys. It is safe for concurrent use.
type Sealer struct {
	Padder

	names   *keyedHash
	keys    atomic.Pointer[[]*keyedHash] // the oldest first
	gear    gearTable
	encoder *zstd.Encoder
	decoder *zstd.Decoder

	// Wary has Open check the content against its name too, as it does under a former key. Whoever
	// has stolen the key can seal anything, but cannot find other content of the same name.
	Wary bool
}

// NewSealer derives the blob keys from the master keys, the oldest first. Names and cuts go by that
// one for ever, so that a rotation changes no extent.
func NewSealer(masters ...integrity.MasterKey) (*Sealer, error) {
	master := masters[0]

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

	s := &Sealer{
		Padder:  NewPadder(master),
		names:   newKeyedHash(master.Derive("blob name"), len(ID{})),
		gear:    newGearTable(master.Derive("blob cut")),
		encoder: encoder,
		decoder: decoder,
	}
	s.SetKeys(masters)
	return s, nil
}

// SetKeys is for a rotation.
func (s *Sealer) SetKeys(masters []integrity.MasterKey) {
	var keys []*keyedHash
	for _, master := range masters {
		keys = append(keys, newKeyedHash(master.Derive("blob data"), keySize))
	}
	s.keys.Store(&keys)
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

	return s.encrypt(buf, id, encoding, body)
}

func (s *Sealer) encrypt(buf []byte, id ID, encoding byte, body []byte) []byte {
	keys := *s.keys.Load()
	newest := len(keys) - 1

	encoding |= byte(newest << keyShift)
	return aead(keys[newest], id).Seal(append(buf[:0], encoding), nil, body, []byte{encoding})
}

// decrypt also reports whether the key was a former one.
func (s *Sealer) decrypt(buf []byte, id ID, sealed []byte) (body []byte, former bool, err error) {
	if len(sealed) < Overhead || len(sealed) > MaxSize+Overhead {
		return nil, false, ErrForged
	}

	// A rescue may have the newest key alone.
	keys := *s.keys.Load()
	for key := min(int(sealed[0]>>keyShift), len(keys)-1); key < len(keys); key += encodingMask + 1 {
		if body, err = aead(keys[key], id).Open(buf[:0], nil, sealed[1:], sealed[:1]); err == nil {
			return body, key < len(keys)-1, nil
		}
	}
	return nil, false, ErrForged
}

// Renew makes sure that sealed bytes are a blob, and puts it under the present key, in place.
func (s *Sealer) Renew(id ID, sealed []byte) error {
	scratch := Borrow()
	defer scratch.Release()

	body, former, err := s.decrypt(scratch.Bytes, id, sealed)
	if err != nil || (!former && !s.Wary) {
		return err
	}

	plain := Borrow()
	defer plain.Release()

	if _, err := s.decode(plain.Bytes, id, sealed[0], body, true); err != nil {
		return err
	}
	s.encrypt(sealed, id, sealed[0]&encodingMask, body)
	return nil
}

// MayBeFormer reports whether a former key may have sealed some bytes.
func (s *Sealer) MayBeFormer(sealed []byte) bool {
	newest := len(*s.keys.Load()) - 1
	return len(sealed) > 0 && (newest > encodingMask || int(sealed[0]>>keyShift) < newest)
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
	if len(sealed) < Overhead || sealed[0]&encodingMask != encodingRaw {
		return MaxSize, false
	}
	return len(sealed) - Overhead, true
}

// Open authenticates a sealed blob and returns its content, in buf's memory if
// it fits there.
func (s *Sealer) Open(buf []byte, id ID, sealed []byte) ([]byte, error) {
	room := buf
	if len(sealed) > 0 && sealed[0]&encodingMask != encodingRaw {
		scratch := Borrow()
		defer scratch.Release()
		room = scratch.Bytes
	}

	body, former, err := s.decrypt(room, id, sealed)
	if err != nil {
		return nil, err
	}
	return s.decode(buf, id, sealed[0], body, former || s.Wary)
}

// Lend is Open into memory of its own, which lasts for the call of use. That is little for a
// small blob, so many readers can be at work.
func (s *Sealer) Lend(id ID, sealed []byte, use func(content []byte)) error {
	scratch := borrowFor(uint64(len(sealed)))
	defer scratch.Release()

	body, former, err := s.decrypt(scratch.Bytes, id, sealed)
	if err != nil {
		return err
	}

	// Only the smallest frames state no size, and the decoder finds room if it lacks any.
	var room []byte
	if header := (zstd.Header{}); sealed[0]&encodingMask == encodingZstd && header.Decode(body) == nil {
		plain := borrowFor(header.FrameContentSize)
		defer plain.Release()
		room = plain.Bytes
	}

	content, err := s.decode(room, id, sealed[0], body, former || s.Wary)
	if err == nil {
		use(content)
	}
	return err
}

func (s *Sealer) decode(buf []byte, id ID, encoding byte, body []byte, wary bool) (content []byte, err error) {
	switch encoding &= encodingMask; {
	case encoding == encodingRaw:
		content = body
	case encoding == encodingZstd:
		if content, err = s.decoder.DecodeAll(body, buf[:0]); err != nil {
			return nil, fmt.Errorf("%w: %w", ErrForged, err)
		}
	case wary:
		return nil, ErrForged
	default:
		return nil, fmt.Errorf("blob %s has encoding %d: %w", id, encoding, ErrUnsupported)
	}

	if wary && s.Name(content) != id {
		return nil, ErrForged
	}
	return content, nil
}

// aead gives each blob a key of its own. That binds the bytes to the name, and
// keeps random nonces far from their limit however large the archive grows.
func aead(key *keyedHash, id ID) cipher.AEAD {
	block, err := aes.NewCipher(key.sum(make([]byte, 0, keySize), id[:]))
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
