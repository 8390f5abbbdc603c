package flow

import (
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

// acknowledged returns the bytes that the other end of a connection has taken, or 0.
func acknowledged(conn net.Conn) (bytes uint64) {
	socket, ok := conn.(syscall.Conn)
	if !ok {
		return 0
	}

	if raw, err := socket.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // a closed connection takes nothing
			if info, err := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO); err == nil {
				bytes = info.Bytes_acked
			}
		})
	}
	return bytes
}
