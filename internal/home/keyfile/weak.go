package keyfile

import (
	"fmt"
	"math"
	"os"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Exposure returns a warning if other users can read a key's file, and otherwise nothing.
func Exposure(path string) string {
	const groupRead, othersRead = 0o040, 0o004

	info, err := os.Stat(path)
	if err != nil || !info.Mode().IsRegular() || info.Mode()&(groupRead|othersRead) == 0 {
		return ""
	}
	return fmt.Sprintf("other users may be able to read the key in %s; give it the mode 600 with chmod", path)
}

// IsFeeble reports whether a secret is plainly within reach of guessing: short, repetitive, or a
// run of neighbouring characters. Passing this does not make one strong.
func IsFeeble(secret string) bool {
	const leastBits = 60

	var (
		alphabet, novel int
		last            rune
	)
	for _, class := range []struct {
		is   func(rune) bool
		size int
	}{
		{unicode.IsDigit, 10}, {unicode.IsLower, 26}, {unicode.IsUpper, 26},
		{func(r rune) bool { return r < utf8.RuneSelf && !unicode.IsLetter(r) && !unicode.IsDigit(r) }, 10},
		{func(r rune) bool { return r >= utf8.RuneSelf }, 100},
	} {
		if strings.ContainsFunc(secret, class.is) {
			alphabet += class.size
		}
	}

	pairs := make(map[[2]rune]bool)
	for _, r := range secret {
		if pair := [2]rune{last, r}; !pairs[pair] && (r < last-1 || r > last+1) {
			pairs[pair], novel = true, novel+1
		}
		last = r
	}
	return float64(novel)*math.Log2(float64(max(alphabet, 1))) < leastBits
}
