// Package pattern matches paths against gitignore's patterns, as people type them in
// flags and in files.
package pattern

import (
	"fmt"
	"strings"

	"github.com/git-pkgs/gitignore"
	"golang.org/x/text/unicode/norm"

	"github.com/fmsrfs/fmsrfs/internal/base/smallfile"
)

// Set is patterns in order, of which the last that matches decides. A nil Set matches nothing.
type Set struct {
	lines   []string
	matcher *gitignore.Matcher
}

// New compiles patterns, one to a line. Empty lines and comments match nothing.
func New(lines ...string) (*Set, error) {
	s := &Set{lines: lines, matcher: gitignore.New("")}

	for _, line := range lines {
		if strings.ContainsAny(line, "\n\x00") {
			return nil, fmt.Errorf("the pattern %q has several lines; give each by itself, or write ? for a line break in a name", line)
		}
		// A name from macOS has its accents apart, and a typed one has not.
		if s.matcher.AddPatterns([]byte(norm.NFC.String(line)), ""); len(s.matcher.Errors()) > 0 {
			return nil, fmt.Errorf("cannot read the pattern %q: %s; write \\ before a character that stands for itself", line, s.matcher.Errors()[0].Message)
		}
	}
	return s, nil
}

// ReadFile returns the lines of a file of patterns, in any encoding of Unicode.
func ReadFile(path string) ([]string, error) {
	text, err := smallfile.Read(path)
	if err != nil {
		return nil, fmt.Errorf("read the patterns: %w", err)
	}

	lines := strings.Split(text, "\n")
	for i, line := range lines {
		// git drops spaces at the end, and these are just as hard to see.
		lines[i] = strings.TrimRight(line, "\t\u00a0\u202f\u3000")
		if _, err := New(lines[i]); err != nil {
			return nil, fmt.Errorf("%s: line %d: %w", path, i+1, err)
		}
	}
	return lines, nil
}

// Matches reports whether a relative path, or a directory above it, is among those that the patterns name.
func (s *Set) Matches(path string, isDir bool) bool {
	return s != nil && s.matcher.MatchPath(norm.NFC.String(path), isDir)
}

// MarshalBinary lets a Set cross to another process.
func (s *Set) MarshalBinary() ([]byte, error) { return []byte(strings.Join(s.lines, "\n")), nil }

// UnmarshalBinary undoes MarshalBinary.
func (s *Set) UnmarshalBinary(data []byte) error {
	parsed, err := New(strings.Split(string(data), "\n")...)
	if err == nil {
		*s = *parsed
	}
	return err
}

// IsEmpty reports whether there is no line at all.
func (s *Set) IsEmpty() bool { return len(s.lines) == 0 }
