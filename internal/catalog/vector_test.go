package catalog

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/base/coarse"
)

// The vector is read from the page, so that the two cannot part.
func TestTheDocumentedCommit(t *testing.T) {
	page, err := os.ReadFile("../../docs/format.md")
	if err != nil {
		t.Fatal(err)
	}
	_, vector, _ := strings.Cut(string(page), "## Test vector")

	var blocks [][]byte
	for _, block := range regexp.MustCompile(`(?m)(^    [0-9a-f]+\n)+`).FindAllString(vector, -1) {
		data, _ := hex.DecodeString(strings.Join(strings.Fields(block), "")) // a bad one fails below
		blocks = append(blocks, data)
	}
	if len(blocks) != 3 {
		t.Fatalf("found %d blocks", len(blocks))
	}

	keys := NewKeys(integrity.MasterKey{})
	c, err := keys.OpenCommit(Object{Name: regexp.MustCompile(`log/[0-9a-f-]+`).FindString(vector), Data: blocks[0]})
	if err != nil {
		t.Fatal(err)
	}
	if !strings.Contains(vector, fmt.Sprintf("%x", c.Hash)) || !strings.Contains(vector, keys.ArchiveID()) {
		t.Errorf("the hash is %x, and the archive %s", c.Hash, keys.ArchiveID())
	}

	made, err := keys.SealCommit(Head{}, Draft{
		Writer: Writer{Epoch: 1, ID: 2}, Time: time.Unix(1e9, 5), Servers: []string{"/a", "/b"},
		Batches: []Batch{{Number: 1, Changes: []Change{{Key: LastInodeKey, Value: EncodeNumber(1)}}}},
	})

	// The vector's backlog is not rounded, as a reader must allow.
	if made.Backlog != coarse.Size(c.Backlog, paddingUnit) {
		t.Errorf("a backlog of %d became %d", c.Backlog, made.Backlog)
	}
	made.Backlog = c.Backlog

	for _, commit := range []Commit{c, made} {
		if plain := encodeCommit(commit); err != nil || !bytes.Equal(plain.public, blocks[1]) || !bytes.Equal(plain.private, blocks[2]) {
			t.Errorf("got %x and %x, with error %v", plain.public, plain.private, err)
		}
	}
}
