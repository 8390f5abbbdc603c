//go:build !linux

package rclone

import "syscall"

// attributes put rclone out of reach of the terminal's Ctrl-C, which starts a
// drain that needs it.
func attributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setsid: true}
}
