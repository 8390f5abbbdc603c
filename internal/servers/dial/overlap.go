package dial

import (
	"strings"

	"github.com/fmsrfs/fmsrfs/internal/base/paths"
)

// Overlap reports whether two URLs or paths name the same place, or one inside
// the other. A malformed URL overlaps nothing.
func Overlap(a, b string) bool {
	first, err := parse(a)
	if err != nil {
		return false
	}

	second, err := parse(b)
	if err != nil || first.scheme != second.scheme || !sameHost(first, second) {
		return false
	}

	if account := schemes[first.scheme].account; account != nil && account(first) != account(second) {
		return false
	}

	if first.scheme == fileScheme {
		first.path, second.path = paths.Resolve(first.path), paths.Resolve(second.path)
	}

	return within(first.path, second.path) || within(second.path, first.path)
}

// within compares object prefixes as well as paths, so it cleans neither.
func within(inner, outer string) bool {
	return outer == "" || strings.HasPrefix(inner+"/", strings.TrimSuffix(outer, "/")+"/")
}

func sameHost(a, b place) bool {
	if a.scheme == "sftp" {
		return strings.EqualFold(strings.TrimSuffix(a.host, ":22"), strings.TrimSuffix(b.host, ":22"))
	}

	return a.host == b.host
}
