package keyfile

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// countingText pins the format: people keep it on paper for years.
const countingText = "000G-40R4-0M30-E209-185G-R38E-1W81-24GK-2GAH-C5RR-34D1-P70X-3RFP-63ED"

func countingKey() (key [32]byte) {
	for i := range key {
		key[i] = byte(i)
	}

	return key
}

func TestFormatIsStable(t *testing.T) {
	if got := Format(countingKey()); got != countingText {
		t.Errorf("got %s", got)
	}
}

func TestParseAsTyped(t *testing.T) {
	for name, text := range map[string]string{
		"lower case":    strings.ToLower(countingText),
		"no dashes":     strings.ReplaceAll(countingText, "-", ""),
		"a group a row": "\uFEFF# my key\r\n" + strings.ReplaceAll(countingText, "-", " \t\r\n") + " # end",
		"typeset":       strings.ReplaceAll(countingText, "-", "\u00a0–\u200b"),
		"lookalikes":    strings.NewReplacer("0", "o", "1", "l").Replace(countingText),
		"UTF-16":        "\xff\xfe" + strings.Join(strings.Split(countingText, ""), "\x00") + "\x00",
	} {
		if key, err := Parse([]byte(text)); err != nil || key != countingKey() {
			t.Errorf("%s: got %x, %v", name, key, err)
		}
	}
}

func TestEveryTypoIsCaughtAndLocated(t *testing.T) {
	for i, right := range countingText {
		if right == '-' {
			continue
		}

		for _, wrong := range []byte{alphabet[(strings.IndexRune(alphabet, right)+1)%len(alphabet)], 'U'} {
			_, err := Parse([]byte(countingText[:i] + string(wrong) + countingText[i+1:]))

			want := fmt.Sprintf("group %d of", i/(groupLength+1)+1)
			if !errors.Is(err, ErrMalformed) || !strings.Contains(err.Error(), want) {
				t.Errorf("%c at %d: got %v, want %s", wrong, i, err, want)
			}
		}
	}

	if _, err := Parse([]byte(countingText[1:])); err == nil || !strings.Contains(err.Error(), "55 letters") {
		t.Errorf("a short key: got %v", err)
	}
}

func TestWriteThenRead(t *testing.T) {
	path := filepath.Join(t.TempDir(), "key")
	if err := Write(path, countingKey()); err != nil {
		t.Fatal(err)
	}

	if key, err := Read(path); err != nil || key != countingKey() {
		t.Errorf("got %x, %v", key, err)
	}
}

func TestReadPassphrase(t *testing.T) {
	const passphrase = "caf\u00e9 au lait"

	for text, want := range map[string]string{
		passphrase:                     passphrase,
		"\uFEFFcafe\u0301 au lait\r\n": passphrase,
		"caf\u00e9\u00a0au lait \n\n":  passphrase,
		"\n":                           "",
		"one\ntwo\n":                   "",
		"caf\xe9 au lait":              "",
	} {
		path := filepath.Join(t.TempDir(), "passphrase")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}

		if got, err := ReadPassphrase(path); got != want || (err != nil) != (want == "") {
			t.Errorf("%q: got %q, %v", text, got, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(countingText))
	f.Add([]byte("# nothing\n"))

	f.Fuzz(func(t *testing.T, text []byte) {
		key, err := Parse(text)
		if err != nil {
			return
		}

		if again, err := Parse([]byte(Format(key))); err != nil || again != key {
			t.Errorf("%x came back as %x, %v", key, again, err)
		}
	})
}
