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

	// SureKeyTries is how many of each server's keys UnwrapKey tries, whatever the others hold.
	SureKeyTries = 4
	// Each try costs an Argon2, so all servers together get only so many more.
	spareKeyTries = 64
	maxKeyNames   = 256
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

// UnwrapKey finds the master key with the passphrase. The servers take turns, so that junk on
// some cannot crowd out the key of an honest one. Where it opens several, the latest rotation's wins.
func UnwrapKey(ctx context.Context, stores []cloudio.Store, passphrase string) (integrity.MasterKey, error) {
	var (
		failure = ErrNoPassphrase
		tried   []Hash
		best    integrity.MasterKey
		opened  = -1 // the rotations before best
		names   = make([][]string, len(stores))
	)

	for turn := range maxKeyNames {
		for i, store := range stores {
			if turn == 0 {
				var err error
				if names[i], err = keyNames(ctx, store, wrappedSize); err != nil && len(tried) == 0 {
					failure = err
				}
			}
			if turn >= len(names[i]) || (turn >= SureKeyTries && len(tried) >= SureKeyTries*len(stores)+spareKeyTries) {
				continue
			}

			serial, _ := ParseKeyName(names[i][turn])
			if int(serial>>keyShift) <= opened {
				continue
			}

			o, err := fetch(ctx, store, names[i][turn], wrappedSize)
			if err != nil || !resemblesKey(o) || slices.Contains(tried, o.Hash()) {
				continue
			}
			tried, failure = append(tried, o.Hash()), ErrWrongPassphrase

			sealed := o.Data[saltSize : wrappedSize-64]
			key, err := wrapper(passphrase, o.Data[:saltSize]).Open(nil, make([]byte, chacha20poly1305.NonceSize), sealed, []byte(o.Name))
			if err == nil {
				best, opened = integrity.MasterKey(key), int(serial>>keyShift)
			}
		}
	}
	if opened >= 0 {
		return best, nil
	}
	return best, failure
}

// resemblesKey tells most junk from a wrapped key, whose name repeats the start of its salt.
func resemblesKey(o Object) bool {
	serial, _ := ParseKeyName(o.Name)
	return len(o.Data) == wrappedSize && o.Name == fmt.Sprintf(keyNameFormat, serial, binary.BigEndian.Uint64(o.Data))
}

// keyNames lists a server's wrapped keys of at least some size, the newest first.
func keyNames(ctx context.Context, store cloudio.Store, size int64) ([]string, error) {
	return greatestNames(ctx, store, KeyDir, maxKeyNames, func(o cloudio.Object) bool {
		_, ok := ParseKeyName(o.Name)
		return ok && o.Size >= size
	})
}
