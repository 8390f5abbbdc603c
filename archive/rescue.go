package archive

import (
	"cmp"
	"context"
	"fmt"

	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/engine/rescue"
	"github.com/fmsrfs/fmsrfs/internal/home"
)

// RescueResult is what Rescue copied.
type RescueResult struct {
	Files []string `json:"files"`
	// Incomplete are the files of which the spool has only a part. The rest is damaged, or
	// was on the servers already.
	Incomplete []string `json:"incomplete"`
}

// Rescue copies the files that wait in a home's spool into the local directory dest. It is
// for a home that cannot be opened: it needs no server, and nothing of the home but the
// spool and the key. keyFile may name a copy of that. It replaces no file.
func Rescue(ctx context.Context, dir, dest, keyFile string) (RescueResult, error) {
	h, err := home.At(dir)
	if err != nil {
		return RescueResult{}, err
	}
	lock, err := h.Lock()
	if err != nil {
		return RescueResult{}, err
	}
	defer lock.Close()

	master, err := home.ReadKey(cmp.Or(keyFile, h.Key()))
	if err != nil {
		return RescueResult{}, fmt.Errorf("%w; name a copy of the recovery key with --key-file", err)
	}

	outcome, err := rescue.Export(ctx, h, master, dest)
	if err == nil && len(outcome.Lost) > 0 {
		err = errkind.Errorf(ErrLost, "the spool has only a part of %s; after `fmsrfs recover`, the servers may supply the rest", units.Count(len(outcome.Lost), "file"))
	} else if err == nil && outcome.Gaps {
		err = errkind.Errorf(ErrLost, "a part of the spool is damaged, so there may have been more files")
	}
	return RescueResult{Files: outcome.Added, Incomplete: outcome.Lost}, err
}
