package cloudio

import (
	"fmt"
	"strings"
)

const maxNameLength = 512

// ValidName reports whether a Store accepts name. Listings leave other names
// out: those objects are someone else's.
func ValidName(name string) bool {
	if len(name) > maxNameLength {
		return false
	}

	for part := range strings.SplitSeq(name, "/") {
		if part == "" || part == "." || part == ".." || strings.ContainsFunc(part, forbidden) {
			return false
		}
	}

	return true
}

func forbidden(r rune) bool {
	return (r < 'a' || r > 'z') && (r < '0' || r > '9') && r != '.' && r != '-'
}

// CheckName is ValidName as an error, which matches ErrDenied.
func CheckName(name string) error {
	if !ValidName(name) {
		return fmt.Errorf("%w: %q is not a valid object name", ErrDenied, name)
	}

	return nil
}

// CheckRange is CheckName for the arguments of Get.
func CheckRange(name string, offset int64) error {
	if offset < 0 {
		return fmt.Errorf("%w: negative offset %d in %q", ErrDenied, offset, name)
	}

	return CheckName(name)
}

// CheckDir is CheckName for the argument of List.
func CheckDir(dir string) error {
	name, slash := strings.CutSuffix(dir, "/")
	if dir != "" && (!slash || !ValidName(name)) {
		return fmt.Errorf("%w: %q is not a valid directory name", ErrDenied, dir)
	}

	return nil
}
