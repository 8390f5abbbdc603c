package rclone

import "syscall"

// attributes put rclone out of reach of the terminal's Ctrl-C, which starts a
// drain that needs it, and end it with us even if we are killed.
func attributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setsid: true, Pdeathsig: syscall.SIGKILL}
}
