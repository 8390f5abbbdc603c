package blob

import (
	"bytes"
	"errors"
	"testing"

	"github.com/fmsrfs/fmsrfs/integrity"
)

func TestAFormerKeysBlobsAreCheckedAgainstTheirNames(t *testing.T) {
	masters := []integrity.MasterKey{integrity.NewMasterKey()}
	first, _ := NewSealer(masters...)

	// Beyond 15 the encoding byte no longer tells the keys apart.
	for range 17 {
		masters = append(masters, integrity.NewMasterKey())
	}
	newest, _ := NewSealer(masters...)

	content := bytes.Repeat([]byte("content "), 100)
	id := first.Name(content)
	sealed, forged := first.Seal(nil, id, content), first.Seal(nil, id, []byte("something else"))

	if _, err := newest.Open(nil, id, forged); !errors.Is(err, ErrForged) || !errors.Is(newest.Renew(id, forged), ErrForged) {
		t.Errorf("a forgery gives %v", err)
	}
	if err := newest.Renew(id, sealed); err != nil {
		t.Fatal(err)
	}

	got, err := newest.Open(nil, id, sealed)
	if _, formerErr := first.Open(nil, id, sealed); err != nil || !bytes.Equal(got, content) || !errors.Is(formerErr, ErrForged) {
		t.Errorf("the newest key gives %v, and the first %v", err, formerErr)
	}
}
