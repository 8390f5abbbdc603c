package home

import (
	"os"
	"path/filepath"

	"github.com/fmsrfs/fmsrfs/internal/base/smallfile"
)

// The home remembers where it was last mounted for writing, since people go on using that
// path when it is not.
func (h Dir) mountPointFile() string { return h.Path("mountpoint") }

// RememberMountPoint sets what MountPoint returns.
func (h Dir) RememberMountPoint(dir string) error {
	if h.MountPoint() == dir {
		return nil
	}
	return smallfile.WriteFile(h.mountPointFile(), []byte(dir))
}

// MountPoint returns the usual one; empty if there is none.
func (h Dir) MountPoint() string {
	dir, err := os.ReadFile(h.mountPointFile())
	if err != nil || !filepath.IsAbs(string(dir)) {
		return ""
	}
	return string(dir)
}
