package ledger

import (
	"github.com/fmsrfs/fmsrfs/internal/local"
)

// Key is the facts about the key that the passphrase wraps.
type Key struct {
	// Name is the newest that was seen whole.
	Name string `json:"name,omitempty"`
	// Displaced, if set, is the key that this home knew before somebody else changed the passphrase.
	Displaced string `json:"displaced,omitempty"`
	// Lost means that no server has a good copy of it, or of any that is listed.
	Lost bool `json:"lost,omitempty"`
}

// Key returns the zero Key for an archive without a passphrase.
func (l *Ledger) Key() (Key, error) { return l.keyNotes.Get("") }

// FoundKey gives a new index the name of the key.
func FoundKey(index *local.Index, name string) error { return keyNotes(index).Set("", Key{Name: name}) }

func keyNotes(index *local.Index) local.Notes[Key] { return local.NotesOf[Key](index, "key") }

// SetKey replaces what Key returns.
func (l *Ledger) SetKey(facts Key) error { return l.keyNotes.Set("", facts) }
