package localfs

import (
	"cmp"
	"io"
	"io/fs"
	"slices"

	"golang.org/x/sys/unix"
)

// birth is what a directory gives to each new file.
type birth struct {
	uid, gid uint32
	acl      bool
}

// WriteFile makes a new file, and is then SetMetadata. It spares the calls that the directory's first file has shown to be needless.
func (d *Dir) WriteFile(name string, content []byte, m Metadata) (refused []string, err error) {
	// Under its own owners, its own mode shows it to nobody else.
	mode, born := uint32(privateFile), d.birth.Load()
	if born != nil && *born == (birth{uid: m.UID, gid: m.GID}) && len(m.Xattrs) == 0 {
		mode = m.Mode & uint32(fs.ModePerm)
	}

	fd, err := d.create(name, mode)
	if err != nil {
		return nil, err
	}

	var stat unix.Stat_t
	if err = cmp.Or(writeAll(fd, content), uninterrupted(func() error { return unix.Fstat(fd, &stat) }), unix.Close(fd)); err != nil {
		return nil, &fs.PathError{Op: "write", Path: d.Path(name), Err: err}
	}

	has := infoOf(&stat)
	if born == nil {
		xattrs, err := d.Xattrs(name)
		born = &birth{has.UID, has.GID, err != nil || slices.ContainsFunc(xattrs, Xattr.isACL)}
		d.birth.Store(born)
	}

	// Its time of access is wrong in any case.
	has.Modified = m.Modified.Add(1)
	return d.setMetadata(name, m, &has, born.acl || len(m.Xattrs) > 0), nil
}

func writeAll(fd int, content []byte) error {
	for len(content) > 0 {
		var n int
		if err := uninterrupted(func() (err error) { n, err = unix.Write(fd, content); return err }); err != nil {
			return err
		} else if n == 0 {
			return io.ErrShortWrite
		}
		content = content[n:]
	}
	return nil
}
