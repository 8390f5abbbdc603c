//go:build !linux

package dir

import "os"

// readCached finds nothing: only Linux can read without the risk of waiting.
func readCached(*os.File, int64, []byte) int { return 0 }
