package units

import (
	"errors"
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"strings"
)

// ParsePath makes a path absolute. It expands ~ and ~user, which no shell does in
// a file or after "--flag=". A relative path starts at base, or at the working
// directory if base is empty.
func ParsePath(path, base string) (string, error) {
	if path == "" {
		return "", errors.New("a path is empty; name a file or directory")
	}

	path, err := expandTilde(path)
	if err != nil {
		return "", err
	}

	if !filepath.IsAbs(path) {
		path = filepath.Join(base, path)
	}

	return filepath.Abs(path)
}

func expandTilde(path string) (string, error) {
	first, rest, _ := strings.Cut(path, "/")

	name, found := strings.CutPrefix(first, "~")
	if !found {
		return path, nil
	}

	if name == "" {
		home, err := os.UserHomeDir()
		if err != nil {
			return "", fmt.Errorf("expand %s: %w; write the path in full", path, err)
		}

		return filepath.Join(home, rest), nil
	}

	// As in a shell, ~name is an ordinary file name if there is no such user.
	if account, err := user.Lookup(name); err == nil {
		path = filepath.Join(account.HomeDir, rest)
	}

	return path, nil
}
