package dial

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"

	"github.com/fmsrfs/fmsrfs/cloudio"
)

const (
	trialSize   = 8 << 10
	trialOffset = 1000
	trialLength = 3000
)

// ErrNoDelete means that a server stores and returns objects but refuses to
// delete them. An archive works on it, and can never reclaim space there.
var ErrNoDelete = errors.New("the server refuses to delete")

// Try writes a small object, reads a range of it and deletes it, and says which
// step failed. The place must exist. The object's name ends in ".tmp".
func Try(ctx context.Context, store cloudio.Store) error {
	name := "trial-" + strings.ToLower(rand.Text()) + ".tmp"
	data := make([]byte, trialSize)
	rand.Read(data)

	if err := store.Put(ctx, name, data); err != nil {
		return fmt.Errorf("the trial write failed: %w", err)
	}

	readErr := tryRange(ctx, store, name, data)
	deleteErr := store.Delete(ctx, name)

	switch {
	case readErr != nil:
		return fmt.Errorf("the trial ranged read failed: %w", readErr)
	case errors.Is(deleteErr, cloudio.ErrDenied):
		return fmt.Errorf("the trial delete failed: %w: %w", ErrNoDelete, deleteErr)
	case deleteErr != nil:
		return fmt.Errorf("the trial delete failed: %w", deleteErr)
	}

	return nil
}

func tryRange(ctx context.Context, store cloudio.Store, name string, data []byte) error {
	buf := make([]byte, trialLength)

	n, err := store.Get(ctx, name, trialOffset, buf)
	if err != nil {
		return err
	}
	if !bytes.Equal(buf[:n], data[trialOffset:][:trialLength]) {
		return fmt.Errorf("%w: the server returned other bytes than were written", cloudio.ErrCorrupt)
	}

	return nil
}
