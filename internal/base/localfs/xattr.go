package localfs

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// Linux allows no more in a value, or in a list of names.
const maxXattr = 64 << 10

// Xattr is an extended attribute.
type Xattr struct {
	Name  string
	Value []byte
}

func (x Xattr) equals(other Xattr) bool {
	return x.Name == other.Name && bytes.Equal(x.Value, other.Value)
}

// SameXattrs compares two lists that are in order of name.
func SameXattrs(a, b []Xattr) bool { return slices.EqualFunc(a, b, Xattr.equals) }

// Xattrs returns a file's extended attributes, in order of name.
func (d *Dir) Xattrs(name string) (xattrs []Xattr, err error) {
	var size int
	list := func(buf []byte) error {
		return d.callByPath("listxattr", name, func(path string) (err error) {
			size, err = unix.Llistxattr(path, buf)
			return err
		})
	}

	if err := list(nil); errors.Is(err, unix.ENOTSUP) || (err == nil && size == 0) {
		return nil, nil
	}
	buf := make([]byte, max(size, maxXattr))
	if err := list(buf); err != nil || size == 0 {
		return nil, err
	}

	for _, key := range slices.Sorted(strings.SplitSeq(strings.TrimSuffix(string(buf[:size]), "\x00"), "\x00")) {
		err := d.callByPath("getxattr", name, func(path string) (err error) {
			size, err = unix.Lgetxattr(path, key, buf)
			return err
		})
		if err != nil {
			return nil, err
		}
		xattrs = append(xattrs, Xattr{Name: key, Value: slices.Clone(buf[:size])})
	}

	return xattrs, nil
}

func (x Xattr) isACL() bool { return strings.HasPrefix(x.Name, "system.posix_acl_") }

// matchXattrs sets attributes, and removes the ACLs that are not among them, which would let
// others in. It reports whether it may have changed the mode, and what was refused.
func (d *Dir) matchXattrs(name string, wanted []Xattr, has *Info) (changed bool, refused []string) {
	present, _ := d.Xattrs(name) // what cannot be read is set
	apply := func(x Xattr, call func(path string) error) {
		if !changed && has != nil && has.Type() != unix.S_IFLNK && has.Mode&unix.S_IWUSR == 0 {
			_ = d.chmod(name, has.Mode&permissionBits|unix.S_IWUSR) // else the call says no
		}
		if changed = true; d.callByPath("setxattr", name, call) != nil {
			refused = append(refused, fmt.Sprintf("the extended attribute %q", x.Name))
		}
	}

	// An ACL comes last, since it can take away the right to set the others.
	for _, acls := range []bool{false, true} {
		for _, x := range wanted {
			if x.isACL() == acls && !slices.ContainsFunc(present, x.equals) {
				apply(x, func(path string) error { return unix.Lsetxattr(path, x.Name, x.Value, 0) })
			}
		}
	}
	for _, x := range present {
		if x.isACL() && !slices.ContainsFunc(wanted, func(w Xattr) bool { return w.Name == x.Name }) {
			apply(x, func(path string) error { return unix.Lremovexattr(path, x.Name) })
		}
	}
	return changed, refused
}
