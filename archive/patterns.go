package archive

import (
	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/pattern"
)

// Patterns are gitignore's. They judge paths below the top of a copy, and the last that matches decides.
type Patterns struct{ set pattern.Set }

// NewPatterns compiles patterns, which are like the lines of a .gitignore.
func NewPatterns(lines ...string) (*Patterns, error) {
	set, err := pattern.New(lines...)
	if err != nil {
		return nil, errkind.Invalidf("%v", err)
	}
	return &Patterns{*set}, nil
}

// MarshalBinary implements encoding.BinaryMarshaler.
func (p *Patterns) MarshalBinary() ([]byte, error) { return p.set.MarshalBinary() }

// UnmarshalBinary implements encoding.BinaryUnmarshaler.
func (p *Patterns) UnmarshalBinary(data []byte) error { return p.set.UnmarshalBinary(data) }

func (p *Patterns) compiled() *pattern.Set {
	if p == nil || p.set.IsEmpty() {
		return nil
	}
	return &p.set
}
