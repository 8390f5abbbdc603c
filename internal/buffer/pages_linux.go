package buffer

import "golang.org/x/sys/unix"

// preferHugePages saves all but one in 512 page faults. It is only advice.
func preferHugePages(memory []byte) {
	const hugePage = 2 << 20

	if len(memory) >= 2*hugePage {
		_ = unix.Madvise(memory, unix.MADV_HUGEPAGE)
	}
}
