package archive

import (
	"path/filepath"
	"testing"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
)

func TestPassphraseChangeAfterFailedTries(t *testing.T) {
	r := newRigOn(t, InitOptions{URLs: directories(t, 4), Passphrase: "old"}, Options{})

	r.faults[0].Before(faults.Only(faults.Delete, catalog.KeyDir, faults.Fail(faults.ErrInjected)))
	for range 4 {
		wantError(t, r.SetPassphrase(r.ctx, "new"), faults.ErrInjected)
	}
	r.bringBack()
	must(t, r.SetPassphrase(r.ctx, "new"))

	_, err := Recover(r.ctx, filepath.Join(t.TempDir(), "home"), RecoverOptions{URLs: r.urls, Passphrase: "old"})
	wantError(t, err, ErrWrongKey)
}
