package buffer

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// preferHugePages saves all but one in 512 page faults. It is only advice, and so can
// take in the neighbours that share a huge page with the memory.
func preferHugePages(memory []byte) {
	const hugePage = 2 << 20

	if len(memory) >= hugePage/8 {
		start := uintptr(unsafe.Pointer(unsafe.SliceData(memory)))
		first, end := start&^(hugePage-1), (start+uintptr(len(memory))+hugePage-1)&^(hugePage-1)
		_, _, _ = unix.Syscall(unix.SYS_MADVISE, first, end-first, unix.MADV_HUGEPAGE)
	}
}
