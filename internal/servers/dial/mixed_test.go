package dial_test

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
	"github.com/fmsrfs/fmsrfs/internal/testing/storetest"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

func TestArchiveOverFourKindsOfServer(t *testing.T) {
	urls := []string{testenv.SwiftURL(t), testenv.SFTPURL(t), testenv.S3URL(t), testenv.RcloneURL(t)}
	home, source := filepath.Join(t.TempDir(), "home"), filepath.Join(t.TempDir(), "file")

	content := testenv.Bytes(testenv.Seed(t), 5<<20)
	storetest.Must(t, os.WriteFile(source, content, 0o600))

	_, err := archive.Init(t.Context(), home, archive.InitOptions{URLs: urls})
	storetest.Must(t, err)

	withArchive(t, home, func(a *archive.Archive) {
		_, err := a.Put(t.Context(), source, "file", archive.PutOptions{})
		storetest.Must(t, err)
		wantBadServers(t, a, nil)
	})

	// The second round reads nothing but what the first repaired.
	for _, lost := range [][]int{{1, 2}, {3, 4}} {
		wipe(t, urls[lost[0]-1])
		wipe(t, urls[lost[1]-1])

		withArchive(t, home, func(a *archive.Archive) {
			wantContent(t, a, content)
			wantBadServers(t, a, lost)

			targets := []archive.RepairTarget{{Server: lost[0]}, {Server: lost[1]}}
			_, err := a.Repair(t.Context(), archive.RepairOptions{Servers: targets})
			storetest.Must(t, err)
			wantBadServers(t, a, nil)
		})
	}
}

// withArchive opens the archive without a cache, so that reads go to the servers.
func withArchive(t *testing.T, home string, use func(*archive.Archive)) {
	storetest.Must(t, os.RemoveAll(filepath.Join(home, "cache")))

	a, err := archive.Open(t.Context(), home, archive.Options{})
	storetest.Must(t, err)
	defer a.Close()

	use(a)
}

func wipe(t *testing.T, url string) {
	store, err := dial.Open(url, dial.Options{})
	storetest.Must(t, err)
	defer store.Close()

	storetest.Must(t, store.List(t.Context(), "", func(object cloudio.Object) error {
		return store.Delete(t.Context(), object.Name)
	}))
}

func wantContent(t *testing.T, a *archive.Archive, want []byte) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "copy")

	_, err := a.Get(t.Context(), "file", path, archive.GetOptions{})
	storetest.Must(t, err)

	if got, err := os.ReadFile(path); !bytes.Equal(got, want) {
		t.Errorf("the copy differs; error %v", err)
	}
}

func wantBadServers(t *testing.T, a *archive.Archive, want []int) {
	t.Helper()

	var wantErr error
	if len(want) > 0 {
		wantErr = archive.ErrDegraded
	}

	result, err := a.Check(t.Context(), archive.CheckOptions{Full: true})
	if !errors.Is(err, wantErr) || !slices.Equal(result.BadServers, want) {
		t.Errorf("got bad servers %v and error %v, want %v", result.BadServers, err, want)
	}
}
