package paths

import (
	"path/filepath"
	"strings"
)

// Below returns path relative to dir, and whether it is dir or inside it. It
// compares names only.
func Below(path, dir string) (string, bool) {
	rest, err := filepath.Rel(dir, path)

	return rest, err == nil && filepath.IsLocal(rest)
}

// Within reports whether path is dir or inside it.
func Within(path, dir string) bool {
	_, inside := Below(path, dir)

	return inside
}

// Holder returns the one of dirs that is or contains path, if any.
func Holder(dirs []string, path string) string {
	for _, dir := range dirs {
		if Within(path, dir) {
			return dir
		}
	}

	return ""
}

// NamesDirectory reports whether a path is spelt so that it can only be a directory.
func NamesDirectory(path string) bool {
	return strings.HasSuffix(path, "/") || strings.HasSuffix(path, "/.")
}
