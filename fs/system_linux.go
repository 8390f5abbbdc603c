package fs

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strconv"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/fmsrfs/fmsrfs/internal/base/mountpoint"
	"github.com/fmsrfs/fmsrfs/internal/base/paths"
)

const errNoXattr = fuse.ENODATA

func tune(options *fuse.MountOptions, readOnly bool) {
	// A default ACL takes the umask's place, so the kernel must not apply that.
	options.ExtraCapabilities = fuse.CAP_DONT_MASK | fuse.CAP_EXPORT_SUPPORT

	// Enforcing ACLs brings the checks of modes with it. Root's private mount does without
	// both, and still gets the lists, except in a container.
	users, _ := os.ReadFile("/proc/self/uid_map") // in doubt it is one
	options.EnableAcl = slices.Contains(options.Options, "default_permissions") || !bytes.Contains(users, []byte(" 4294967295"))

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

func createUmask(in *fuse.CreateIn) uint32 { return in.Umask }
func mknodUmask(in *fuse.MknodIn) uint32   { return in.Umask }
