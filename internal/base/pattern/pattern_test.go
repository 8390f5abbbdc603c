package pattern

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/unicode/norm"
)

func TestAFileOfPatternsIsReadAsEditorsSaveIt(t *testing.T) {
	const text = "# photos\n*.tmp\t\n!keep.tmp\n/top/\nGröße  \n"
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)

	for _, saved := range []string{text, "\ufeff" + text, strings.ReplaceAll(text, "\n", "\r\n"), wide, norm.NFD.String(text)} {
		file := filepath.Join(t.TempDir(), "patterns")
		if err := os.WriteFile(file, []byte(saved), 0o600); err != nil {
			t.Fatal(err)
		}
		lines, err := ReadFile(file)
		set, setErr := New(lines...)
		if err != nil || setErr != nil {
			t.Fatalf("%q: %v, %v", saved, err, setErr)
		}

		for path, want := range map[string]bool{"a/b.tmp": true, "keep.tmp": false, "top/f": true, "a/top/f": false, "top": false, "Größe": true, "# photos": false} {
			if set.Matches(path, false) != want {
				t.Errorf("%q: %s does not give %t", saved, path, want)
			}
		}
	}
}

func TestAPatternThatCannotBeReadIsRefused(t *testing.T) {
	for _, line := range []string{"a\nb", "[[:nothing:]]"} {
		if _, err := New(line); err == nil {
			t.Errorf("%q was taken", line)
		}
	}
}
