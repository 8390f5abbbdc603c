package catalog

import (
	"crypto/ed25519"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/crypto/chacha20poly1305"
	"lukechampine.com/blake3"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/coarse"
)

// MaxObjectSize bounds a catalog object, and each of its sections when unpacked.
const MaxObjectSize = 16 << 20

const (
	lengthSize = 4

	// Commits and checkpoints are padded to a multiple of this at least, with a frame that zstd skips.
	paddingUnit    = 256
	skippableMagic = 0x184D2A50
	skippableHead  = 8
)

var errNotOwner = errors.New("an audit key cannot write to the catalog")

// Hash identifies the content of a stored object.
type Hash [32]byte

// Object is a catalog object as it is stored.
type Object struct {
	Name string
	Data []byte
}

// Hash returns the hash of the object's bytes.
func (o Object) Hash() Hash { return blake3.Sum256(o.Data) }

// sections is the plain content of an object. An auditor can open public only.
type sections struct{ public, private []byte }

var (
	encoder = sync.OnceValues(func() (*zstd.Encoder, error) {
		return zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1),
			zstd.WithWindowSize(1<<20))
	})
	decoder = sync.OnceValues(func() (*zstd.Decoder, error) {
		return zstd.NewReader(nil, zstd.WithDecoderMaxMemory(MaxObjectSize))
	})
)

// seal lays out: length of the sealed public section, that section, the sealed
// private section, and a signature over the name and all of these.
func (k Keys) seal(name string, plain sections) (Object, error) {
	if !k.IsOwner() {
		return Object{}, errNotOwner
	}

	packed, err := pack(plain)
	if err != nil {
		return Object{}, err
	}
	if strings.HasPrefix(name, LogDir) || strings.HasPrefix(name, CheckpointDir) {
		packed.pad()
	}

	public, err := sealSection(k.Audit.Derive("catalog public"), name, packed.public)
	if err != nil {
		return Object{}, err
	}
	private, err := sealSection(*k.private, name, packed.private)
	if err != nil {
		return Object{}, err
	}

	data := binary.BigEndian.AppendUint32(nil, uint32(len(public)))
	data = append(append(data, public...), private...)
	data = append(data, k.sign(name, data)...)

	if size := max(len(data), len(plain.public), len(plain.private)); size > MaxObjectSize {
		return Object{}, fmt.Errorf("%s: %d bytes exceed the limit of a catalog object", name, size)
	}
	return Object{Name: name, Data: data}, nil
}

func pack(plain sections) (packed sections, err error) {
	packer, err := encoder()
	if err == nil && len(plain.public) > 0 {
		packed.public = packer.EncodeAll(plain.public, nil)
	}
	if err == nil && len(plain.private) > 0 {
		packed.private = packer.EncodeAll(plain.private, nil)
	}
	return packed, err
}

// pad gives the object of some packed sections a coarse size. The padding goes where an auditor cannot
// measure it, if there is anything to hide from one.
func (s *sections) pad() {
	size, last := lengthSize+skippableHead+ed25519.SignatureSize, &s.public
	for _, section := range []*[]byte{&s.public, &s.private} {
		if len(*section) > 0 {
			size, last = size+chacha20poly1305.NonceSizeX+len(*section)+chacha20poly1305.Overhead, section
		}
	}

	padding := coarse.Size(int64(size), paddingUnit) - int64(size)
	*last = binary.LittleEndian.AppendUint32(*last, skippableMagic)
	*last = binary.LittleEndian.AppendUint32(*last, uint32(padding))
	*last = append(*last, make([]byte, padding)...)
}

func (k Keys) sign(name string, body []byte) []byte {
	return ed25519.Sign(k.signer, signedMessage(name, body))
}

func signedMessage(name string, body []byte) []byte {
	hash := blake3.Sum256(body)
	return append(hash[:], name...)
}

// verify returns what the object's signature covers.
func (k Keys) verify(o Object) ([]byte, error) {
	end := len(o.Data) - ed25519.SignatureSize
	signedBy := func(keys Keys) bool {
		return end >= lengthSize && isSigned(keys.Verifier, signedMessage(o.Name, o.Data[:end]), o.Data[end:])
	}

	switch {
	case signedBy(k):
		return o.Data[:end], nil
	case slices.ContainsFunc(k.Former, signedBy):
		return nil, fmt.Errorf("%s: %w: %w", o.Name, cloudio.ErrCorrupt, errFormerKey)
	default:
		return nil, fmt.Errorf("%s: %w: bad signature", o.Name, cloudio.ErrCorrupt)
	}
}

// unsupported reports an object that is signed, and yet does not parse. No server can
// cause that. Taken for damage, the object would be passed over, and its data collected.
func unsupported(name string, cause error) error {
	return fmt.Errorf("%w: a newer fmsrfs wrote %s (%s); upgrade fmsrfs", ErrUnsupported, name, cause.Error())
}

func (k Keys) open(o Object) (plain sections, err error) {
	body, err := k.verify(o)
	if err != nil {
		return plain, err
	}

	length, body := uint64(binary.BigEndian.Uint32(body)), body[lengthSize:]
	if length > uint64(len(body)) {
		return plain, unsupported(o.Name, errors.New("bad section length"))
	}

	plain.public, err = openSection(k.Audit.Derive("catalog public"), o.Name, body[:length])
	if err == nil && k.IsOwner() {
		plain.private, err = openSection(*k.private, o.Name, body[length:])
	}
	if err != nil {
		return plain, unsupported(o.Name, err)
	}
	return plain, nil
}

func sealSection(key [32]byte, name string, packed []byte) ([]byte, error) {
	if len(packed) == 0 {
		return nil, nil
	}

	aead, err := chacha20poly1305.NewX(key[:])
	if err != nil {
		return nil, err
	}

	nonce := make([]byte, aead.NonceSize())
	_, _ = rand.Read(nonce) // documented never to fail
	return aead.Seal(nonce, nonce, packed, []byte(name)), nil
}

func openSection(key [32]byte, name string, sealed []byte) ([]byte, error) {
	packed, err := decrypt(key, name, sealed)
	if err != nil || len(sealed) == 0 {
		return nil, err
	}

	unpacker, err := decoder()
	if err != nil {
		return nil, err
	}
	return unpacker.DecodeAll(packed, nil)
}

func decrypt(key [32]byte, name string, sealed []byte) ([]byte, error) {
	if len(sealed) == 0 {
		return nil, nil
	}

	aead, err := chacha20poly1305.NewX(key[:])
	if err != nil {
		return nil, err
	}
	if len(sealed) < aead.NonceSize() {
		return nil, errors.New("section too short")
	}
	return aead.Open(nil, sealed[:aead.NonceSize()], sealed[aead.NonceSize():], []byte(name))
}
