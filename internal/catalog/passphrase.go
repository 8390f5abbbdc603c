package catalog

import (
	"context"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/crypto/argon2"
	"golang.org/x/crypto/chacha20poly1305"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/integrity"
)

// KeyDir holds the master key, wrapped by the passphrase.
const KeyDir = "keys/"

// The costs are the second choice of RFC 9106. They are fixed by the format,
// because a server could otherwise ask for any amount of memory.
const (
	argonPasses  = 3
	argonThreads = 4

	keyNameFormat = KeyDir + "%08x-%016x"
	saltSize      = 16
	wrappedSize   = saltSize + 32 + chacha20poly1305.Overhead + 64
	// MaxKeyTries is how many keys a server's listing can make UnwrapKey try.
	MaxKeyTries = 4
)

var argonMemory uint32 = 64 << 10 // KiB

// CheapenPassphrases is for tests that try thousands. The keys that it wraps open nowhere else.
func CheapenPassphrases() { argonMemory = 64 }

var (
	// ErrNoPassphrase reports servers that hold no wrapped key.
	ErrNoPassphrase = errors.New("the servers hold no passphrase for this archive")
	// ErrWrongPassphrase reports that no wrapped key opened.
	ErrWrongPassphrase = errors.New("wrong passphrase")
)

// WrapKey seals the master key. Each change of passphrase takes a higher serial.
func WrapKey(master integrity.MasterKey, passphrase string, serial uint64) Object {
	salt := make([]byte, saltSize)
	_, _ = rand.Read(salt) // documented never to fail

	name := fmt.Sprintf(keyNameFormat, serial, binary.BigEndian.Uint64(salt))
	data := wrapper(passphrase, salt).Seal(salt, make([]byte, chacha20poly1305.NonceSize), master[:], []byte(name))
	return Object{Name: name, Data: append(data, NewKeys(master).sign(name, data)...)}
}

// wrapper's key is used once, since the salt is fresh; so the nonce can be zero.
func wrapper(passphrase string, salt []byte) cipher.AEAD {
	key := argon2.IDKey([]byte(passphrase), salt, argonPasses, argonMemory, argonThreads, chacha20poly1305.KeySize)
	aead, err := chacha20poly1305.New(key)
	if err != nil {
		panic(err) // the key's length is fixed
	}
	return aead
}

// ParseKeyName returns the serial of a wrapped key.
func ParseKeyName(name string) (serial uint64, ok bool) {
	var id uint64
	_, err := fmt.Sscanf(name, keyNameFormat, &serial, &id)
	return serial, err == nil && fmt.Sprintf(keyNameFormat, serial, id) == name
}

// UnwrapKey finds the master key with the passphrase.
func UnwrapKey(ctx context.Context, stores []cloudio.Store, passphrase string) (integrity.MasterKey, error) {
	failure := ErrNoPassphrase
	var tried []Hash

	for _, store := range stores {
		names, err := KeyNames(ctx, store)
		if err != nil && len(tried) == 0 {
			failure = err
		}

		for _, name := range names {
			o, err := fetch(ctx, store, name, wrappedSize)
			if err != nil || len(o.Data) != wrappedSize || slices.Contains(tried, o.Hash()) {
				continue
			}
			tried, failure = append(tried, o.Hash()), ErrWrongPassphrase

			sealed := o.Data[saltSize : wrappedSize-64]
			key, err := wrapper(passphrase, o.Data[:saltSize]).Open(nil, make([]byte, chacha20poly1305.NonceSize), sealed, []byte(name))
			if err == nil {
				return integrity.MasterKey(key), nil
			}
		}
	}
	return integrity.MasterKey{}, failure
}

// KeyNames lists a server's newest wrapped keys, the newest first.
func KeyNames(ctx context.Context, store cloudio.Store) ([]string, error) {
	return greatestNames(ctx, store, KeyDir, MaxKeyTries, func(name string) bool {
		_, ok := ParseKeyName(name)
		return ok
	})
}
