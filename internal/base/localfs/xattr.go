package localfs

import (
	"bytes"
	"errors"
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
