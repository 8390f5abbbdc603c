package fs

import (
	"github.com/hanwen/go-fuse/v2/fuse"
)

const errNoXattr = fuse.ENOATTR

// macFUSE has none of Linux's settings.
func tune(*fuse.MountOptions, bool) {}
func tuneReadAhead(string)          {}

// Its kernel has applied the umask.
func createUmask(*fuse.CreateIn) uint32 { return 0 }
func mknodUmask(*fuse.MknodIn) uint32   { return 0 }
