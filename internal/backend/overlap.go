package backend

import (
	"os"
	"path/filepath"
	"strings"
)

// As in the kernel, so that a loop of links ends.
const maxLinks = 40

// Overlap reports whether two URLs or paths name the same place, or one inside
// the other. A malformed URL overlaps nothing.
func Overlap(a, b string) bool {
	first, err := parse(a)
	if err != nil {
		return false
	}

	second, err := parse(b)
	if err != nil || first.scheme != second.scheme || first.host != second.host {
		return false
	}

	if account := schemes[first.scheme].account; account != nil && account(first) != account(second) {
		return false
	}

	if first.scheme == fileScheme {
		first.path, second.path = resolve(first.path, maxLinks), resolve(second.path, maxLinks)
	}

	return within(first.path, second.path) || within(second.path, first.path)
}

func within(inner, outer string) bool {
	return outer == "" || strings.HasPrefix(inner+"/", strings.TrimSuffix(outer, "/")+"/")
}

// resolve follows the symbolic links in an absolute path, of which neither the
// end nor a link's target need exist yet.
func resolve(path string, links int) string {
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	}
	if path == filepath.Dir(path) {
		return path
	}

	parent := resolve(filepath.Dir(path), links)
	path = filepath.Join(parent, filepath.Base(path))

	target, err := os.Readlink(path)
	if err != nil || links == 0 {
		return path
	}
	if !filepath.IsAbs(target) {
		target = filepath.Join(parent, target)
	}

	return resolve(filepath.Clean(target), links-1)
}
