package fs

import (
	"fmt"
	"os"
	"strconv"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/fmsrfs/fmsrfs/internal/base/mountpoint"
	"github.com/fmsrfs/fmsrfs/internal/base/paths"
)

const errNoXattr = fuse.ENODATA

func tune(options *fuse.MountOptions, readOnly bool) {
	// Root needs no helper program.
	options.DirectMount = os.Geteuid() == 0
	options.DirectMountFlags = syscall.MS_NOSUID | syscall.MS_NODEV
	if readOnly {
		options.DirectMountFlags |= syscall.MS_RDONLY
	}
}

// tuneReadAhead lets the kernel read in pieces of maxIO. Only root may, and reads
// merely take more calls without it.
func tuneReadAhead(dir string) {
	if mount, mounted := mountpoint.Find(paths.Resolve(dir)); mounted {
		setting := fmt.Sprintf("/sys/class/bdi/%d:%d/read_ahead_kb", mount.Major, mount.Minor)
		_ = os.WriteFile(setting, []byte(strconv.Itoa(maxIO>>10)), 0)
	}
}
