package tree

import (
	"path"
	"slices"
	"strings"
)

// Trail is a path in a walk. It is spelt out only when needed, so that the paths of a
// deep tree do not fill the memory.
type Trail struct {
	parent *Trail
	name   string
}

// TrailFrom returns the top of a walk.
func TrailFrom(top string) *Trail { return &Trail{name: strings.Join(Split(top), "/")} }

// To returns the path of a name in this directory.
func (t *Trail) To(name string) *Trail { return &Trail{t, name} }

// Below returns the part below the top.
func (t *Trail) Below() string {
	var names []string
	for ; t.parent != nil; t = t.parent {
		names = append(names, t.name)
	}

	slices.Reverse(names)
	return strings.Join(names, "/")
}

// String returns the path from the root, without a slash before it.
func (t *Trail) String() string {
	top := t
	for top.parent != nil {
		top = top.parent
	}
	return path.Join(top.name, t.Below())
}
