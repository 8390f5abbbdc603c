// Package keyfile reads and writes the two secrets that people keep: the
// recovery key, as text to print and type back, and the passphrase. It derives
// nothing from them.
//
// A key is written as its 32 bytes and the first 3 bytes of their SHA-256, in
// Crockford's base 32: 56 characters, in groups of four.
package keyfile

import (
	"bytes"
	"crypto/sha256"
	"encoding/base32"
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"

	"github.com/fmsrfs/fmsrfs/internal/base/smallfile"
)

const (
	alphabet     = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"
	keySize      = 32
	checksumSize = 3
	textLength   = (keySize + checksumSize) * 8 / 5
	groupLength  = 4
)

// ErrMalformed is returned for text that is not a key. No error quotes the text.
var ErrMalformed = errors.New("not a valid recovery key")

var (
	crockford  = base32.NewEncoding(alphabet).WithPadding(base32.NoPadding)
	label      = regexp.MustCompile(`^(?i)[^:]*key[^:]*:`) // no key has a colon
	lookalikes = strings.NewReplacer("O", "0", "I", "1", "L", "1")
)

// Format returns a key as one line, without a line ending.
func Format(key [32]byte) string {
	text := crockford.EncodeToString(append(key[:], checksum(key[:])...))

	var groups []string
	for group := range slices.Chunk([]byte(text), groupLength) {
		groups = append(groups, string(group))
	}

	return strings.Join(groups, "-")
}

// Parse reads a key in any case and spacing. A # starts a comment.
func Parse(text []byte) ([32]byte, error) {
	decoded, err := smallfile.Decode(text)
	if err != nil {
		return [32]byte{}, fmt.Errorf("%w: %w", ErrMalformed, err)
	}

	digits := significant(decoded)
	if len(digits) != textLength {
		return [32]byte{}, fmt.Errorf("%w: it has %d letters and digits instead of %d; compare it with your copy",
			ErrMalformed, len(digits), textLength)
	}

	key, ok := decode(digits)
	if !ok {
		return [32]byte{}, fmt.Errorf("%w: %s; compare it with your copy", ErrMalformed, describeTypo(digits))
	}

	return key, nil
}

// IsKey reports whether text is a recovery key, which no message may repeat.
func IsKey(text string) bool {
	_, err := Parse([]byte(text))

	return err == nil
}

// Read parses the key in a file.
func Read(path string) ([32]byte, error) {
	text, err := smallfile.Read(path)
	if err != nil && IsKey(filepath.Base(path)) {
		return [32]byte{}, errors.New("the recovery key was given in place of a file's name; write it into a file, and name that")
	} else if err != nil {
		return [32]byte{}, fmt.Errorf("read the recovery key: %w", err)
	}

	key, err := Parse([]byte(text))
	if err != nil {
		return [32]byte{}, fmt.Errorf("%s: %w", path, err)
	}

	return key, nil
}

// Write stores a key durably, for its owner's eyes only.
func Write(path string, key [32]byte) error {
	return smallfile.WriteFile(path, []byte(Format(key)+"\n"))
}

// significant drops comments, a label such as "Recovery key:", spaces, dashes and invisible characters.
func significant(text string) []rune {
	var digits []rune

	for line := range strings.Lines(norm.NFKC.String(text)) {
		line, _, _ = strings.Cut(line, "#")
		line = label.ReplaceAllString(line, "")

		for _, r := range lookalikes.Replace(strings.ToUpper(line)) {
			if !unicode.IsSpace(r) && !unicode.In(r, unicode.Dash, unicode.Cf) {
				digits = append(digits, r)
			}
		}
	}

	return digits
}

func decode(digits []rune) ([32]byte, bool) {
	raw, err := crockford.DecodeString(string(digits))
	if err != nil || len(raw) != keySize+checksumSize || !bytes.Equal(raw[keySize:], checksum(raw[:keySize])) {
		return [32]byte{}, false
	}

	return [32]byte(raw), true
}

func checksum(key []byte) []byte {
	sum := sha256.Sum256(key)
	return sum[:checksumSize]
}

// describeTypo names the group in which changing one character would do. It
// corrects nothing: a 24-bit checksum is too short to be sure.
func describeTypo(digits []rune) string {
	for i := range digits {
		trial := slices.Clone(digits)

		for _, trial[i] = range alphabet {
			if _, ok := decode(trial); ok {
				return fmt.Sprintf("its checksum fails, probably from a typo in group %d of %d",
					i/groupLength+1, textLength/groupLength)
			}
		}
	}

	return "its checksum fails, so it has a typo"
}
