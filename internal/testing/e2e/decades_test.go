package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

// keepWriting adds files to the mount until stop is called, which returns them.
func (u *user) keepWriting() (stop func() map[string][]byte) {
	written, done := make(map[string][]byte), make(chan struct{})

	var writing sync.WaitGroup
	writing.Go(func() {
		for i := uint64(0); ; i++ {
			name, data := fmt.Sprint("live-", i), testenv.Bytes(1000+i, 20*kib)
			if err := os.WriteFile(u.path(name), data, 0o600); err != nil {
				u.t.Error(err)
				return
			}

			written[name] = data

			select {
			case <-done:
				return
			case <-time.After(100 * time.Millisecond):
			}
		}
	})
	return func() map[string][]byte { close(done); writing.Wait(); return written }
}

func TestAnArchiveGrowsDropsServersAndChangesItsKeyUnderAMount(t *testing.T) {
	testenv.FUSE(t)
	agent, _ := serve(t, t.TempDir())
	newcomers := []string{testenv.SwiftURL(t), testenv.CephURL(t), agent, t.TempDir()}

	u, source := newUser(t), t.TempDir()
	u.env = []string{agentToken}
	u.start()

	snapshots := make(map[string][]byte)
	backUp := func(name string, size int) {
		snapshots[name] = randomFile(t, filepath.Join(source, "file"), uint64(len(snapshots)), size)
		u.run(0, "backup", source, "tree", "--name", name)
	}

	backUp("first", 12*mib)
	stop := u.keepWriting()

	u.run(0, "server", "add", newcomers[0], newcomers[1])
	backUp("grown", mib)

	// Nobody answers the question, so nothing changes.
	u.run(1, "reshape", "--width", "6", "--need", "5")
	if done := result[archive.ReshapeResult](u, 0, "reshape", "--width", "6", "--need", "4"); done.CanLose != 2 || done.RecodedSegments == 0 {
		t.Fatalf("got %+v", done)
	}

	u.run(0, "server", "add", newcomers[2], newcomers[3])
	u.run(0, "server", "remove", "1", "2")
	backUp("moved", mib)

	key := filepath.Join(t.TempDir(), "key")
	u.run(0, "key", "rotate", "--new-key-file", key, "--reencrypt")
	backUp("rotated", mib)

	written := stop()
	u.stop(0)
	u.run(0, "fsck", "--full")

	status := u.status()
	if len(status.Layouts) != 1 || status.OldKeySegments != 0 || len(status.Servers) != 6 {
		t.Fatalf("got %+v", status)
	}

	must(t, os.RemoveAll(u.home))
	next := newUser(t)
	next.env = u.env
	next.run(0, append([]string{"recover", "--key-file", key}, newcomers...)...)

	for name, want := range snapshots {
		back := filepath.Join(t.TempDir(), "file")
		next.run(0, "get", "--at", "@"+name, "tree/file", back)
		wantFile(t, back, want)
	}

	back := t.TempDir()
	next.run(0, "get", "/", back)
	for name, want := range written {
		wantFile(t, filepath.Join(back, name), want)
	}
}
