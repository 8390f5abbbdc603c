// Package integrity owns the keys and the protection of stored chunks: the
// adversarial error-correcting code (AECC), blinding and block tags, the row
// check, and sketches. It follows Chen and Lee, "Enabling Data Integrity
// Protection in Regenerating-Coding-Based Cloud Storage". It does no I/O, and
// knows nothing of files or of where servers are.
package integrity

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
)

// MasterKey is the archive's one secret. Every other key derives from it.
type MasterKey [32]byte

// AuditKey protects shards and segment records. It opens no blob and no name.
type AuditKey [32]byte

// NewMasterKey draws a random key.
func NewMasterKey() MasterKey {
	var key MasterKey
	rand.Read(key[:])

	return key
}

// Audit returns the key that a third party needs to check the archive.
func (k MasterKey) Audit() AuditKey {
	return derive(k, "audit", nil)
}

// Derive returns an independent key for each purpose.
func (k MasterKey) Derive(purpose string) [32]byte {
	return derive(k, "master-purpose", []byte(purpose))
}

// Derive returns an independent key for each purpose.
func (k AuditKey) Derive(purpose string) [32]byte {
	return derive(k, "audit-purpose", []byte(purpose))
}

// derive is HMAC-SHA-256 as a PRF. No label holds a zero byte, so two different
// pairs of label and context never give the same message.
func derive(key [32]byte, label string, context []byte) [32]byte {
	mac := hmac.New(sha256.New, key[:])
	mac.Write([]byte("fmsrfs/1/" + label + "\x00"))
	mac.Write(context)

	return [32]byte(mac.Sum(nil))
}

func newAES(key [32]byte) cipher.Block {
	block, err := aes.NewCipher(key[:])
	if err != nil {
		panic(err) // only a wrong key size fails
	}

	return block
}

// keystream returns the first bytes of AES-256-CTR from a zero counter.
func keystream(key [32]byte, size int) []byte {
	stream := make([]byte, size)
	cipher.NewCTR(newAES(key), make([]byte, aes.BlockSize)).XORKeyStream(stream, stream)

	return stream
}
