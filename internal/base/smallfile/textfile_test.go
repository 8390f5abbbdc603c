package smallfile

import (
	"errors"
	"strings"
	"testing"
	"unicode/utf8"
)

func TestDecode(t *testing.T) {
	const want = "aé\n"

	for name, data := range map[string]string{
		"plain":             want,
		"BOM and CRLF":      "\xef\xbb\xbfaé\r\n",
		"CR":                "aé\r",
		"UTF-16LE":          "\xff\xfea\x00\xe9\x00\r\x00\n\x00",
		"UTF-16BE":          "\xfe\xff\x00a\x00\xe9\x00\n",
		"UTF-16LE, no mark": "a\x00\xe9\x00\n\x00",
		"UTF-16BE, no mark": "\x00a\x00\xe9\x00\n",
		"UTF-32LE":          "\xff\xfe\x00\x00a\x00\x00\x00\xe9\x00\x00\x00\n\x00\x00\x00",
	} {
		if got, err := Decode([]byte(data)); err != nil || got != want {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestDecodeDoesNotGuess(t *testing.T) {
	for data, want := range map[string]string{"ok\ncaf\xe9\n": "line 2", "\xff\xfea\x00b": "broken UTF-16", "ab\x00c": "line 1"} {
		if _, err := Decode([]byte(data)); !errors.Is(err, ErrNotText) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v", data, err)
		}
	}
}

func TestReadStopsAtTheLimit(t *testing.T) {
	if _, err := Read("/dev/zero"); err == nil || !strings.Contains(err.Error(), "larger than") {
		t.Errorf("got %v", err)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte("\xff\xfea\x00\r\x00\n\x00"))
	f.Add([]byte("\xef\xbb\xbfa\r\n"))

	f.Fuzz(func(t *testing.T, data []byte) {
		if text, err := Decode(data); err == nil && (!utf8.ValidString(text) || strings.ContainsAny(text, "\r\x00")) {
			t.Errorf("decoded to %q", text)
		}
	})
}
