package digest

import (
	"crypto/md5"
	"sync"
	"testing"

	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

func TestMoreUploadsThanLanesGetTheirOwnDigests(t *testing.T) {
	data := testenv.Bytes(1, 3*sharedFrom)

	var uploads sync.WaitGroup
	for i := range 3 * lanes {
		part := data[i : i+i*50021]
		uploads.Go(func() {
			if got, want := MD5(part), md5.Sum(part); got != want {
				t.Errorf("%d bytes: got %x, want %x", len(part), got, want)
			}
		})
	}
	uploads.Wait()
}
