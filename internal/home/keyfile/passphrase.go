package keyfile

import (
	"fmt"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/fmsrfs/fmsrfs/internal/base/smallfile"
)

// NormalizePassphrase makes a passphrase the same on every keyboard and in every
// editor: Unicode NFKC, with no white space at either end.
func NormalizePassphrase(passphrase string) string {
	return strings.TrimSpace(norm.NFKC.String(passphrase))
}

// ReadPassphrase returns the one line of a passphrase file, normalised.
func ReadPassphrase(path string) (string, error) {
	text, err := smallfile.Read(path)
	if err != nil {
		return "", fmt.Errorf("read the passphrase: %w", err)
	}

	passphrase := NormalizePassphrase(text)

	switch {
	case passphrase == "":
		return "", fmt.Errorf("%s is empty; write the passphrase into it", path)
	case strings.Contains(passphrase, "\n"):
		return "", fmt.Errorf("%s has several lines; leave only the passphrase in it", path)
	default:
		return passphrase, nil
	}
}
