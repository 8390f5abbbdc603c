package catalog

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"sync"
)

// Every server has a copy of each object, and the head is asked for before each write. So
// the digests of the small messages that were lately found signed are kept.
const (
	maxRemembered  = 64 << 10
	signatureSlots = 1024
)

var signed struct {
	sync.Mutex
	digests [signatureSlots][sha256.Size]byte
}

// isSigned is ed25519.Verify.
func isSigned(key ed25519.PublicKey, message, signature []byte) bool {
	if len(message) > maxRemembered || len(key) != ed25519.PublicKeySize || len(signature) != ed25519.SignatureSize {
		return ed25519.Verify(key, message, signature)
	}

	digest := sha256.Sum256(slices.Concat(key, signature, message))
	slot := &signed.digests[binary.BigEndian.Uint16(digest[:])%signatureSlots]

	signed.Lock()
	known := *slot == digest
	signed.Unlock()

	if known || !ed25519.Verify(key, message, signature) {
		return known
	}

	signed.Lock()
	defer signed.Unlock()
	*slot = digest
	return true
}
