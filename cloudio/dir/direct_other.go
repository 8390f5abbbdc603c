//go:build !linux

package dir

import "os"

func setDirect(*os.File, bool) bool { return false }

func onLocalDisk(*os.File) bool { return false }
