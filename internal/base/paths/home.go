package paths

import (
	"os"
	"os/user"
	"path/filepath"
	"strings"
)

// ExpandHome does for ~ and ~USER what a shell does not do within quotes.
func ExpandHome(path string) (string, error) {
	first, rest, _ := strings.Cut(path, "/")

	name, ok := strings.CutPrefix(first, "~")
	if !ok {
		return path, nil
	}

	if name == "" {
		home, err := os.UserHomeDir()

		return filepath.Join(home, rest), err
	}

	account, err := user.Lookup(name)
	if err != nil {
		return "", err
	}

	return filepath.Join(account.HomeDir, rest), nil
}
