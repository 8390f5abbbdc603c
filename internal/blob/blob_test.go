package blob

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

func newSealer(t testing.TB, key byte) *Sealer {
	s, err := NewSealer(integrity.MasterKey{key})
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func TestABlobOpensOnlyWholeAndUnderItsOwnNameAndKey(t *testing.T) {
	s, other := newSealer(t, 1), newSealer(t, 2)
	noise := testenv.Bytes(testenv.Seed(t), MaxSize)

	for _, content := range [][]byte{{7}, noise[:100], noise, make([]byte, 100), make([]byte, 100<<10), make([]byte, 200<<10), make([]byte, MaxSize)} {
		id := s.Name(content)
		sealed := s.Seal(nil, id, content)

		if got, err := s.Open(nil, id, sealed); err != nil || !bytes.Equal(got, content) || len(sealed) > len(content)+Overhead {
			t.Fatalf("%d bytes sealed to %d and opened with %v", len(content), len(sealed), err)
		}

		var lent []byte
		if err := s.Lend(id, sealed, func(got []byte) { lent = bytes.Clone(got) }); err != nil || !bytes.Equal(lent, content) {
			t.Errorf("%d bytes were lent as %d, with %v", len(content), len(lent), err)
		}
		if id == other.Name(content) || bytes.Equal(sealed, s.Seal(nil, id, content)) {
			t.Error("a name does not depend on the key, or a nonce was used twice")
		}

		refused := func(s *Sealer, id ID, sealed []byte) {
			t.Helper()
			if _, err := s.Open(nil, id, sealed); !errors.Is(err, ErrForged) {
				t.Errorf("got %v", err)
			}
			if err := s.Lend(id, sealed, func([]byte) { t.Error("forged bytes were lent") }); !errors.Is(err, ErrForged) {
				t.Errorf("got %v", err)
			}
		}
		refused(other, id, sealed)
		refused(s, ID{}, sealed)
		refused(s, id, nil)
		refused(s, id, sealed[:len(sealed)-1])

		for _, i := range []int{0, 1, len(sealed) / 2, len(sealed) - 1} {
			sealed[i] ^= 1
			refused(s, id, sealed)
			sealed[i] ^= 1
		}
	}
}

func TestCompressionIsUsedWhereItHelpsAndIsBounded(t *testing.T) {
	s := newSealer(t, 1)

	halfNoise := append(testenv.Bytes(1, MaxSize/2), make([]byte, MaxSize/2)...)
	if sealed := s.Seal(nil, ID{}, halfNoise); len(sealed) > MaxSize*6/10 {
		t.Errorf("half zeros took %d bytes", len(sealed))
	}

	bomb := s.Seal(nil, ID{}, make([]byte, 4*MaxSize))
	if _, err := s.Open(nil, ID{}, bomb); err == nil || s.Lend(ID{}, bomb, func([]byte) {}) == nil {
		t.Error("a blob unpacked to more than the limit")
	}
}

func cuts(s *Sealer, data []byte) (ends []int) {
	for end := 0; end < len(data); ends = append(ends, end) {
		end += s.Cut(data[end:], true)
	}
	return ends
}

func TestCutsFollowContentAndKey(t *testing.T) {
	s, data := newSealer(t, 1), testenv.Bytes(1, 24<<20)
	ends := cuts(s, data)

	start := 0
	for _, end := range ends[:len(ends)-1] {
		if end-start <= MinSize || end-start > MaxSize || s.Cut(data[start:end-1], false) != 0 || s.Cut(data[start:end], false) != end-start {
			t.Errorf("a blob from %d to %d", start, end)
		}
		start = end
	}

	const inserted = 1000
	shared := 0
	for _, end := range cuts(s, append(make([]byte, inserted), data...)) {
		if slices.Contains(ends, end-inserted) {
			shared++
		}
	}
	if shared < len(ends)-3 || slices.Equal(ends, cuts(newSealer(t, 2), data)) {
		t.Errorf("%d of %d cuts survive an insertion, or they do not depend on the key", shared, len(ends))
	}
}

func FuzzOpen(f *testing.F) {
	s := newSealer(f, 1)
	content := bytes.Repeat([]byte("abc"), 100)
	f.Add(s.Seal(nil, s.Name(content), content))

	f.Fuzz(func(t *testing.T, sealed []byte) {
		if got, err := s.Open(nil, s.Name(content), sealed); err == nil && !bytes.Equal(got, content) {
			t.Errorf("wrong bytes: %q", got)
		}
	})
}
