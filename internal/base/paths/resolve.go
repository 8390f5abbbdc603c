// Package paths says where local paths lead, and which lie inside which. It reads
// symbolic links and examines nothing else, so it is safe on a mount point that is
// dead or hung.
package paths

import (
	"os"
	"path/filepath"
	"strings"
)

// As in the kernel, so that a loop of links ends.
const maxLinks = 40

// Resolve makes a path absolute, and removes the symbolic links from it. Neither
// its end nor a link's target need exist.
func Resolve(path string) string { return ResolveOutside(nil, path) }

// ResolveOutside is Resolve that looks into none of the given directories, so that
// the process which serves a mount does not call itself.
func ResolveOutside(dirs []string, path string) string {
	if absolute, err := filepath.Abs(path); err == nil {
		path = absolute
	}

	// A target is never cleaned, because its ".." may come after another link.
	resolved, rest := "/", path
	for links := 0; rest != ""; {
		var name string
		name, rest, _ = strings.Cut(rest, "/")

		resolved = filepath.Join(resolved, name)
		if links == maxLinks || Holder(dirs, resolved) != "" {
			continue
		}

		target, err := os.Readlink(resolved)
		if err != nil {
			continue
		}
		links++

		resolved, rest = filepath.Dir(resolved), target+"/"+rest
		if filepath.IsAbs(target) {
			resolved = "/"
		}
	}

	return resolved
}
