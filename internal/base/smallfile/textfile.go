// Package smallfile reads the text files that people edit, in whatever encoding their
// editor chose, and writes small files so that a power cut leaves either the old
// content or the new. It knows nothing of what they hold.
package smallfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// MaxSize bounds a file, so that a wrong path such as /dev/zero fails at once.
const MaxSize = 1 << 20

const byteOrderMark = "\uFEFF"

// ErrNotText is returned for content that is in no Unicode encoding.
var ErrNotText = errors.New("not Unicode text")

// Read returns a file's text as Decode does. The file may be a pipe.
func Read(path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()

	data, err := io.ReadAll(io.LimitReader(file, MaxSize+1))
	if err != nil {
		return "", err
	}
	if len(data) > MaxSize {
		return "", fmt.Errorf("%s is larger than 1 MiB; check that it is the right file", path)
	}

	text, err := Decode(data)
	if err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}

	return text, nil
}

// Decode returns UTF-8 with \n line endings and no byte-order mark. A legacy
// code page is refused, since nothing says which one it is.
func Decode(data []byte) (string, error) {
	if wide := detectWide(data); wide != nil {
		decoded, err := wide.NewDecoder().Bytes(data)
		if err != nil || bytes.ContainsRune(decoded, utf8.RuneError) {
			return "", fmt.Errorf("%w: broken UTF-16 or UTF-32; save the file as UTF-8", ErrNotText)
		}
		data = decoded
	}

	text := strings.TrimLeft(string(data), byteOrderMark)
	text = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n").Replace(text)

	for i, line := range strings.Split(text, "\n") {
		if !utf8.ValidString(line) || strings.ContainsRune(line, 0) {
			return "", fmt.Errorf("line %d is %w; save the file as UTF-8", i+1, ErrNotText)
		}
	}

	return text, nil
}

// detectWide recognises UTF-32 and UTF-16 by their mark, and unmarked UTF-16 by
// the zero half of an ASCII first character.
func detectWide(data []byte) encoding.Encoding {
	starts := func(prefix string) bool { return bytes.HasPrefix(data, []byte(prefix)) }

	switch {
	case len(data) < 2:
		return nil
	case starts("\xff\xfe\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case starts("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case starts("\xff\xfe"), data[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case starts("\xfe\xff"), data[0] == 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	default:
		return nil
	}
}
