package archive

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/fmsrfs/fmsrfs/cloudio"
)

func TestAnAuditTellsAnOutageFromALostCatalog(t *testing.T) {
	r := newRig(t)
	r.storeAll("old", 1, kib)
	r.storeAll("new", 1, kib)

	file := filepath.Join(t.TempDir(), "credential")
	must(t, r.ExportAudit(r.ctx, file))

	var firstCommit []string
	for _, path := range r.allObjects("log") {
		if strings.HasSuffix(path, "-000000000001") {
			firstCommit = append(firstCommit, path)
		}
	}

	// A link to itself cannot be opened, which says nothing about the object.
	for _, path := range firstCommit {
		must(t, errors.Join(os.Remove(path), os.Symlink(path, path)))
	}
	if _, err := Audit(r.ctx, file, CheckOptions{}); !errors.Is(err, cloudio.ErrUnreachable) || errors.Is(err, ErrLost) {
		t.Errorf("in an outage: %v", err)
	}

	for _, path := range firstCommit {
		must(t, os.Remove(path))
	}
	_, err := Audit(r.ctx, file, CheckOptions{})
	wantError(t, err, ErrLost)
}
