package transfer

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"syscall"

	"github.com/fmsrfs/fmsrfs/internal/buffer"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

const streamPiece = 1 << 20

// PutStream is archive.PutStream.
func (a *Copier) PutStream(ctx context.Context, content io.Reader, dest string, finish Finish) (Result, error) {
	if err := a.Tree.Writable(); err != nil {
		return Result{}, err
	}

	v := newArrival(a, Options{})
	at, err := v.destination(dest, "", false)
	if err != nil {
		return Result{}, err
	}
	defer v.watchUpload(ctx)()

	// What is piped in is often a dump of something private.
	spec := tree.Spec{Mode: syscall.S_IFREG | 0o600, UID: uint32(os.Getuid()), GID: uint32(os.Getgid())}
	if at.old.IsRegular() {
		spec.Mode, spec.UID, spec.GID = at.old.Mode, at.old.UID, at.old.GID
	}

	if _, err := v.place(ctx, at, spec, func(number uint64) error { return v.fill(ctx, number, content) }); err != nil {
		return Result{}, fmt.Errorf("%q is as it was: %w", dest, err)
	}

	v.total.Store(v.moved.Load())
	return v.finish(ctx, finish)
}

func (v arrival) fill(ctx context.Context, number uint64, content io.Reader) error {
	file, err := v.a.Tree.Open(number)
	if err != nil {
		return err
	}
	defer file.Close(ctx)

	buf := buffer.New(streamPiece)
	defer buf.Release()

	for {
		n, readErr := content.Read(buf.Bytes)
		if err := cmp.Or(file.WriteAt(ctx, buf.Bytes[:n], v.moved.Load()), ctx.Err()); err != nil {
			return err
		}
		v.moved.Add(int64(n))

		if readErr == io.EOF { // a wrapped one is a broken connection
			return file.Flush(ctx)
		} else if readErr != nil {
			return readErr
		}
	}
}

// Cat writes a regular file's content.
func Cat(ctx context.Context, files *tree.Tree, name string, to io.Writer) error {
	n, err := files.Find(name)
	switch {
	case err != nil:
		return err
	case n.IsDir():
		return fmt.Errorf("%q in the archive: %w; `fmsrfs ls` lists it", name, syscall.EISDIR)
	case n.Target != "":
		return fmt.Errorf("%q in the archive is a symbolic link to %q; name the file itself", name, n.Target)
	case !n.IsRegular():
		return fmt.Errorf("%q in the archive is a device, a pipe or a socket, and has no content", name)
	}

	file, err := files.Open(n.Number)
	if err != nil {
		return err
	}
	defer file.Close(ctx)

	buf := buffer.New(streamPiece)
	defer buf.Release()

	for offset := int64(0); offset < n.Size; offset += streamPiece {
		count, err := file.ReadAt(ctx, buf.Bytes, offset)
		if err == nil {
			_, err = to.Write(buf.Bytes[:count])
		}
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}
