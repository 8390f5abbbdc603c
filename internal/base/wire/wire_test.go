package wire

import (
	"bytes"
	"errors"
	"math"
	"strings"
	"testing"
)

func TestValuesComeBack(t *testing.T) {
	var w Writer
	w.Uint(math.MaxUint64)
	w.Int(math.MinInt64)
	w.Int(-1)
	w.String("name\xff")
	w.Bytes(nil)
	w.Bool(true)
	w.Fixed([]byte{7, 8})

	r, fixed := NewReader(w), make([]byte, 2)
	ok := r.Uint() == math.MaxUint64 && r.Int() == math.MinInt64 && r.Int() == -1 && r.Text() == "name\xff" && len(r.Bytes()) == 0 && r.Bool()
	if r.Fixed(fixed); !ok || !bytes.Equal(fixed, []byte{7, 8}) || r.End() != nil {
		t.Errorf("%x was misread", w)
	}
}

func TestWhatNoWriterMakesIsRefused(t *testing.T) {
	for name, c := range map[string]struct {
		input string
		read  func(*Reader)
	}{
		"nothing":            {"", func(r *Reader) { r.Uint() }},
		"a padded number":    {"\x81\x00", func(r *Reader) { r.Uint() }},
		"over 64 bits":       {strings.Repeat("\xff", 10) + "\x01", func(r *Reader) { r.Uint() }},
		"over 32 bits":       {"\x80\x80\x80\x80\x10", func(r *Reader) { r.Uint32() }},
		"a bool of 2":        {"\x02", func(r *Reader) { r.Bool() }},
		"bytes cut short":    {"\x03ab", func(r *Reader) { r.Bytes() }},
		"a count beyond all": {"\x7f\x00", func(r *Reader) { r.Count(); r.Uint() }},
		"something left":     {"\x01\x01", func(r *Reader) { r.Uint() }},
	} {
		r := NewReader([]byte(c.input))
		if c.read(r); !errors.Is(r.End(), ErrMalformed) {
			t.Errorf("%s was accepted", name)
		}
	}
}

func TestAfterAFailureAllIsZero(t *testing.T) {
	r := NewReader([]byte{2, 5, 1, 'x'})
	if r.Bool() || r.Uint() != 0 || r.Text() != "" || r.More() {
		t.Error("the reader went on")
	}
}
