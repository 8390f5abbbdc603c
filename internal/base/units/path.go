package units

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/fmsrfs/fmsrfs/internal/base/paths"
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
	expanded, err := paths.ExpandHome(path)

	switch {
	case err == nil:
		return expanded, nil
	case path == "~" || strings.HasPrefix(path, "~/"):
		return "", fmt.Errorf("expand %s: %w; write the path in full", path, err)
	default:
		// As in a shell, ~name is an ordinary file name if there is no such user.
		return path, nil
	}
}
