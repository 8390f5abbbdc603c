// Package catalog owns everything on the servers that is not a shard: the
// descriptor, the wrapped key, epoch claims, and the signed log of commits with
// its checkpoints. It defines the rows that the log carries, but not what the
// filesystem does with them, and it keeps no local state.
package catalog

import (
	"crypto/ed25519"
	"encoding/hex"

	"github.com/fmsrfs/fmsrfs/integrity"
)

// Keys opens a catalog. An auditor's Keys read its public sections only, and
// sign nothing.
type Keys struct {
	Audit    integrity.AuditKey
	Verifier ed25519.PublicKey

	// Former are the keys that rotations have replaced, the oldest first. They only open data.
	Former []Keys

	// epoch is the first that a rotation gave them; 0 if that is not known.
	epoch uint64

	master  *integrity.MasterKey
	signer  ed25519.PrivateKey
	private *[32]byte
}

// NewKeys derives the owner's keys.
func NewKeys(master integrity.MasterKey) Keys {
	seed := master.Derive("catalog signature")
	private := master.Derive("catalog private")
	signer := ed25519.NewKeyFromSeed(seed[:])

	return Keys{
		Audit:    master.Audit(),
		Verifier: signer.Public().(ed25519.PublicKey),
		master:   &master,
		signer:   signer,
		private:  &private,
	}
}

// ArchiveID is the archive's public name. It follows from the first key, so a wrong
// key is told from a damaged server.
func (k Keys) ArchiveID() string {
	id := k.first().Audit.Derive("archive id")
	return hex.EncodeToString(id[:16])
}

// IsOwner reports whether these keys open names and sign.
func (k Keys) IsOwner() bool { return k.private != nil }

func (k Keys) first() Keys {
	if len(k.Former) > 0 {
		return k.Former[0]
	}
	return k
}
