package archive

import (
	"github.com/fmsrfs/fmsrfs/cache"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// tokenStore hands out one party's precomputed tokens, each once.
type tokenStore interface {
	// take records a token as spent and returns it; nil if none is left.
	take(segment.Record) (*segment.Token, error)
	left(segment.Record) (int, error)
	// renew offers fresh tokens for a segment; nil says that it is gone.
	renew(segment.ID, []segment.Token) error
}

// ownerTokens live in this home's index only. No other home, and no auditor, can
// then spend them again.
type ownerTokens struct{ notes cache.Notes[[]byte] }

func newOwnerTokens(index *cache.Index) ownerTokens {
	return ownerTokens{cache.NotesOf[[]byte](index, "tokens")}
}

func (o ownerTokens) load(id segment.ID) ([]segment.Token, error) {
	data, err := o.notes.Get(id.String())
	if err != nil {
		return nil, err
	}
	return segment.UnmarshalTokens(data)
}

func (o ownerTokens) take(record segment.Record) (*segment.Token, error) {
	tokens, err := o.load(record.ID)
	if len(tokens) == 0 {
		return nil, err
	}
	return &tokens[0], o.renew(record.ID, tokens[1:])
}

func (o ownerTokens) left(record segment.Record) (int, error) {
	tokens, err := o.load(record.ID)
	return len(tokens), err
}

func (o ownerTokens) renew(id segment.ID, tokens []segment.Token) error {
	if len(tokens) == 0 {
		return o.notes.Delete(id.String())
	}
	return o.notes.Set(id.String(), segment.MarshalTokens(tokens))
}
