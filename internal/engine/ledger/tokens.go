package ledger

import (
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// Tokens hands out one party's precomputed challenges, each once.
type Tokens interface {
	// Take records a token as spent and returns it; nil if none is left.
	Take(segment.Record) (*segment.Token, error)
	Left(segment.Record) (int, error)
	// Renew offers fresh tokens for a segment.
	Renew(segment.ID, []segment.Token) error
	// Drop forgets the tokens of segments that are gone.
	Drop([]segment.ID) error
}

// ownerTokens live in this home's index only. No other home, and no auditor, can
// then spend them again.
type ownerTokens struct{ notes local.Notes[[]byte] }

// OwnerTokens returns the tokens in an index.
func OwnerTokens(index *local.Index) Tokens {
	return ownerTokens{local.NotesOf[[]byte](index, "tokens")}
}

func (o ownerTokens) load(id segment.ID) ([]segment.Token, error) {
	data, err := o.notes.Get(id.String())
	if err != nil {
		return nil, err
	}
	return segment.UnmarshalTokens(data)
}

func (o ownerTokens) Take(record segment.Record) (*segment.Token, error) {
	tokens, err := o.load(record.ID)
	if len(tokens) == 0 {
		return nil, err
	}
	return &tokens[0], o.Renew(record.ID, tokens[1:])
}

func (o ownerTokens) Left(record segment.Record) (int, error) {
	tokens, err := o.load(record.ID)
	return len(tokens), err
}

func (o ownerTokens) Renew(id segment.ID, tokens []segment.Token) error {
	if len(tokens) == 0 {
		return o.notes.Delete(id.String())
	}
	return o.notes.Set(id.String(), segment.MarshalTokens(tokens))
}

func (o ownerTokens) Drop(ids []segment.ID) error {
	if len(ids) == 0 {
		return nil
	}

	notes := make(map[string]*[]byte)
	for _, id := range ids {
		notes[id.String()] = nil
	}
	return o.notes.SetAll(notes)
}
