//go:build !linux

package flow

import "net"

func acknowledged(net.Conn) uint64 { return 0 }
