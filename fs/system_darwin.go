package fs

import (
	"github.com/hanwen/go-fuse/v2/fuse"
)

const errNoXattr = fuse.ENOATTR

// macFUSE has none of Linux's settings.
func tune(*fuse.MountOptions, bool) {}
func tuneReadAhead(string)          {}
