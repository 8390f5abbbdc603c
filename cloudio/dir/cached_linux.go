package dir

import (
	"os"

	"golang.org/x/sys/unix"
)

// readCached reads what the page cache can give without waiting. It returns 0
// for every other case, and leaves telling them apart to an ordinary read.
func readCached(file *os.File, offset int64, buf []byte) int {
	n, err := unix.Preadv2(int(file.Fd()), [][]byte{buf}, offset, unix.RWF_NOWAIT)
	if err != nil {
		return 0
	}

	return n
}
