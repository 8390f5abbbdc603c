package localfs

import "golang.org/x/sys/unix"

func (d *Dir) mknod(name string, mode uint32, device int) error {
	return unix.Mknodat(d.fd, name, mode, device)
}
