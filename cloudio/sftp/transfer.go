package sftp

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path"

	"github.com/pkg/sftp"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/cloudio/internal/lend"
	"github.com/fmsrfs/fmsrfs/cloudio/internal/report"
	"github.com/fmsrfs/fmsrfs/internal/base/flow"
)

const (
	fsyncExtension  = "fsync@openssh.com"
	renameExtension = "posix-rename@openssh.com"

	// An abandoned download stops after at most this much more.
	readStep = 4 << 20
	// Each step takes a round trip, so under a limit they are no smaller than this.
	minReadStep = 128 << 10
)

func (s *store) Put(ctx context.Context, name string, data []byte) error {
	return s.put(ctx, name, data, rename)
}

// PutNew implements cloudio.ExclusiveStore.
func (s *store) PutNew(ctx context.Context, name string, data []byte) error {
	return s.put(ctx, name, data, renameIfFree)
}

func (s *store) put(ctx context.Context, name string, data []byte, rename func(client *sftp.Client, from, to string) error) error {
	if err := cloudio.CheckName(name); err != nil {
		return err
	}

	loan := lend.New(data)
	defer loan.Recall()

	return s.do(ctx, laneFor(len(data), uploads), "put", name, func(client *sftp.Client) error {
		temporary := fmt.Sprintf("%s.%016x.tmp", s.path(name), rand.Uint64())

		file, err := s.create(client, temporary, path.Dir(name))
		if err != nil {
			return s.orFull(client, len(data), err)
		}

		if err = write(client, file, flow.Reader(ctx, loan.Reader())); err == nil {
			err = ctx.Err()
		}
		if err == nil {
			err = rename(client, temporary, s.path(name))
		}
		if err != nil {
			err = s.orFull(client, len(data), err)
			_ = client.Remove(temporary) // if this fails too, List shows it

			return err
		}
		syncDirectory(client, path.Dir(temporary))

		return nil
	})
}

func (s *store) create(client *sftp.Client, temporary, dir string) (*sftp.File, error) {
	const flags = os.O_WRONLY | os.O_CREATE | os.O_EXCL

	file, err := client.OpenFile(temporary, flags)
	if !errors.Is(err, fs.ErrNotExist) {
		return file, err
	}

	if err := s.makeSubdirectory(client, dir); err != nil {
		return nil, err
	}

	return client.OpenFile(temporary, flags)
}

// makeSubdirectory makes dir and its parents, but never the root.
func (s *store) makeSubdirectory(client *sftp.Client, dir string) error {
	if dir == "." {
		return nil
	}
	if err := s.makeSubdirectory(client, path.Dir(dir)); err != nil {
		return err
	}

	// SFTP has no status for "exists".
	if err := client.Mkdir(s.path(dir)); err != nil {
		if _, statErr := client.Stat(s.path(dir)); statErr != nil {
			return err
		}
	}
	syncDirectory(client, s.path(path.Dir(dir)))

	return nil
}

func write(client *sftp.Client, file *sftp.File, content io.Reader) error {
	_, err := file.ReadFromWithConcurrency(content, 0)

	if _, ok := client.HasExtension(fsyncExtension); ok && err == nil {
		err = file.Sync()
	}

	return errors.Join(err, file.Close())
}

func rename(client *sftp.Client, from, to string) error {
	if _, ok := client.HasExtension(renameExtension); ok {
		return client.PosixRename(from, to)
	}

	// Plain SFTP does not rename over a file, as when a Put is repeated.
	err := client.Rename(from, to)
	if err == nil || client.Remove(to) != nil {
		return err
	}

	return client.Rename(from, to)
}

// renameIfFree relies on plain SFTP, which does not rename over a file.
func renameIfFree(client *sftp.Client, from, to string) error {
	err := client.Rename(from, to)
	if err == nil {
		return nil
	}
	if _, statErr := client.Lstat(to); statErr == nil {
		return report.Exists()
	}

	return err
}

// orFull asks for the free space, since SFTP reports a full disk as a mere "failure".
func (s *store) orFull(client *sftp.Client, size int, cause error) error {
	if _, isStatus := errors.AsType[*sftp.StatusError](cause); !isStatus {
		return cause
	}
	if space, err := client.StatVFS(s.config.Path); err == nil && space.Bavail*space.Frsize <= uint64(size) {
		return report.Full("no space is left on its disk")
	}

	return cause
}

// syncDirectory does what it can: OpenSSH syncs a directory that is opened like
// a file, but the protocol does not promise it.
func syncDirectory(client *sftp.Client, path string) {
	if _, ok := client.HasExtension(fsyncExtension); !ok {
		return
	}

	if dir, err := client.Open(path); err == nil {
		_ = dir.Sync()
		go dir.Close()
	}
}

func (s *store) Get(ctx context.Context, name string, offset int64, buf []byte) (int, error) {
	if err := cloudio.CheckRange(name, offset); err != nil {
		return 0, err
	}

	// The read may outlive this call, so it has a buffer of its own. Beside the
	// work of ssh, the copy is nothing.
	own := make([]byte, len(buf))
	filled := 0

	err := s.do(ctx, laneFor(len(buf), downloads), "get", name, func(client *sftp.Client) error {
		file, err := client.Open(s.path(name))
		if err != nil {
			return err
		}
		defer func() { go file.Close() }() // not worth a round trip

		filled, err = read(ctx, file, offset, own)

		return err
	})
	if err != nil {
		return 0, err
	}

	return copy(buf, own[:filled]), nil
}

func read(ctx context.Context, file *sftp.File, offset int64, buf []byte) (int, error) {
	filled := 0

	for filled < len(buf) && ctx.Err() == nil {
		n, err := file.ReadAt(buf[filled:min(filled+max(flow.Step(ctx, readStep), minReadStep), len(buf))], offset+int64(filled))
		filled += n
		flow.Moved(ctx, n)

		if errors.Is(err, io.EOF) {
			return filled, confirmEnd(file, offset+int64(filled))
		}
		if err != nil {
			return filled, err
		}
	}

	return filled, ctx.Err()
}

// confirmEnd is needed because the library also says EOF for a short packet and
// for a broken connection, and either would make the object look truncated.
func confirmEnd(file *sftp.File, end int64) error {
	info, err := file.Stat()
	if err == nil && info.Size() > end {
		return errors.New("the transfer broke off")
	}

	return err
}
