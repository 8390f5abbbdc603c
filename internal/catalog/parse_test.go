package catalog

import (
	"bytes"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/base/wire"
)

var (
	owner    = NewKeys(integrity.MasterKey{1})
	stranger = NewKeys(integrity.MasterKey{2})
	auditor  = Keys{Audit: owner.Audit, Verifier: owner.Verifier}
	shape    = Shape{Code: coding.FMSR, Servers: 4, Need: 2}

	segmentChange = Change{Key: SegmentPrefix + "old", Removed: true}
	secretChange  = Change{Key: Key(EntryPrefix, 1) + "secret name", Value: []byte("value")}
)

func sampleCommit(t testing.TB) Commit {
	c, err := owner.SealCommit(Head{}, Draft{
		Writer: Writer{Epoch: 1, ID: 77}, Time: time.Unix(1e9, 5), Servers: []string{"/a", "swift://b"},
		Batches: []Batch{{Number: 1, Changes: []Change{segmentChange, secretChange}, Added: []Change{{Key: "snew", Value: []byte{1}}}}},
	})
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func TestACommitOpensOnlyUnalteredAndUnderItsName(t *testing.T) {
	c := sampleCommit(t)
	if opened, err := owner.OpenCommit(c.Object); err != nil || !reflect.DeepEqual(opened, c) {
		t.Fatalf("got %+v, %v", opened, err)
	}

	refused := func(keys Keys, o Object) {
		t.Helper()
		if _, err := keys.OpenCommit(o); !errors.Is(err, cloudio.ErrCorrupt) {
			t.Errorf("got %v", err)
		}
	}
	refused(stranger, c.Object)
	refused(owner, Object{Name: Position{Writer: c.Position().Writer, Number: 2}.Name(), Data: c.Object.Data})

	for i := range c.Object.Data {
		refused(owner, Object{Name: c.Object.Name, Data: c.Object.Data[:i]})
		c.Object.Data[i] ^= 1
		refused(auditor, c.Object)
		c.Object.Data[i] ^= 1
	}
}

func TestTheAuditKeyReadsSegmentsOnlyAndForgesNothing(t *testing.T) {
	c := sampleCommit(t)

	opened, err := auditor.OpenCommit(c.Object)
	if err != nil || !reflect.DeepEqual(opened.Batches[0].Changes, []Change{segmentChange}) || len(opened.Batches[0].Added) != 1 {
		t.Fatalf("the auditor read %+v, %v", opened.Batches, err)
	}

	// An auditor can derive keys and sign with a key of its own, and no more.
	guess := auditor.Audit.Derive("catalog private")
	forger := Keys{Audit: auditor.Audit, Verifier: auditor.Verifier, signer: stranger.signer, private: &guess}
	if _, err := forger.OpenCommit(c.Object); err == nil {
		t.Error("the audit key opened the private section")
	}

	forged, err := forger.SealCommit(c.Head, Draft{Writer: c.Position().Writer})
	if _, openErr := auditor.OpenCommit(forged.Object); err != nil || openErr == nil {
		t.Errorf("forging gave %v, and opening the forgery %v", err, openErr)
	}
}

func TestSectionsAreBounded(t *testing.T) {
	key := owner.Audit.Derive("catalog public")
	bomb, err := sealSection(key, "name", make([]byte, MaxObjectSize+1))
	if _, openErr := openSection(key, "name", bomb); err != nil || openErr == nil {
		t.Errorf("sealing gave %v, and opening %v", err, openErr)
	}
	if _, err := owner.seal("name", sections{private: make([]byte, MaxObjectSize+1)}); err == nil {
		t.Error("an object that nobody could open was sealed")
	}
}

func TestDescriptors(t *testing.T) {
	o, _ := owner.SealDescriptor(Descriptor{Shape: shape, Server: 3})
	if d, err := auditor.OpenDescriptor(o); err != nil || d != (Descriptor{Shape: shape, Archive: owner.ArchiveID(), Server: 3}) {
		t.Fatalf("got %+v, %v", d, err)
	}
	if _, err := stranger.OpenDescriptor(o); !errors.Is(err, ErrOtherArchive) {
		t.Errorf("another key: %v", err)
	}

	for i := range o.Data {
		o.Data[i] ^= 1
		if _, err := owner.OpenDescriptor(o); !errors.Is(err, cloudio.ErrCorrupt) {
			t.Errorf("with byte %d altered: %v", i, err)
		}
		o.Data[i] ^= 1
	}

	for future, name := range map[string]string{
		"format 2\nfeatures none": "format 2", "format 1\nfeatures teleport": "teleport",
		"format 1\nfeatures teleport levitate": "teleport", "format 1\nfeatures none": "upgrade",
	} {
		text := []byte("fmsrfs " + future + "\nsomething else\n")
		signed := fmt.Appendf(text, "%s%x\n", signatureLabel, owner.sign(DescriptorName, text))

		if _, err := owner.OpenDescriptor(Object{Name: DescriptorName, Data: signed}); !errors.Is(err, ErrUnsupported) || !strings.Contains(err.Error(), name) {
			t.Errorf("%q: %v", future, err)
		}
	}
}

func wantSame(t *testing.T, parsed, written []byte) {
	t.Helper()
	if !bytes.Equal(parsed, written) {
		t.Errorf("%x parses, and is written back as %x", parsed, written)
	}
}

func FuzzDescriptor(f *testing.F) {
	genuine, _ := owner.SealDescriptor(Descriptor{Shape: shape, Server: 3})
	rostered, _ := owner.SealDescriptor(Descriptor{Shape: shape, Server: 30, Edition: Edition{Upgraded: true, Rostered: true}})
	f.Add(genuine.Data)
	f.Add(rostered.Data)

	f.Fuzz(func(t *testing.T, data []byte) {
		o := Object{Name: DescriptorName, Data: data}
		if d, err := PeekDescriptor(o); err == nil {
			wantSame(t, data[:len(d.text())], d.text())
		}
		if _, err := owner.OpenDescriptor(o); err == nil && !bytes.Equal(data, rostered.Data) {
			wantSame(t, data, genuine.Data)
		}
	})
}

// The fuzzer cannot sign, so the envelope is fuzzed with a signature added.
func FuzzEnvelope(f *testing.F) {
	c := sampleCommit(f)
	f.Add(c.Object.Data[:len(c.Object.Data)-64])

	f.Fuzz(func(t *testing.T, body []byte) {
		o := Object{Name: c.Object.Name, Data: append(bytes.Clone(body), owner.sign(c.Object.Name, body)...)}
		if opened, err := owner.OpenCommit(o); err == nil && !reflect.DeepEqual(opened.Batches, c.Batches) {
			t.Errorf("opened as %+v", opened)
		}
	})
}

func FuzzCommit(f *testing.F) {
	plain := encodeCommit(sampleCommit(f))
	f.Add(plain.public, plain.private)

	f.Fuzz(func(t *testing.T, public, private []byte) {
		if c, err := decodeCommit(sections{public, private}, true); err == nil {
			written := encodeCommit(c)
			wantSame(t, public, written.public)
			wantSame(t, private, written.private)
		}
	})
}

func FuzzRows(f *testing.F) {
	var part wire.Writer
	Version{Key: "k", Value: []byte("v"), Since: 3, Until: 400}.write(&part)

	for _, seed := range [][]byte{
		part, sampleCommit(f).Encode(), Inode{Mode: 0o120777, Target: "t", Modified: time.Unix(-5, 9)}.Encode(),
		Entry{Inode: 9}.Encode(), Extent{End: 5}.Encode(), Location{Length: 30}.Encode(), Point{Number: 4}.Encode(),
	} {
		f.Add(seed)
	}

	f.Fuzz(func(t *testing.T, value []byte) {
		check := func(row interface{ Encode() []byte }, err error) {
			t.Helper()
			if err == nil {
				wantSame(t, value, row.Encode())
			}
		}
		check(DecodeHead(value))
		check(DecodeInode(value))
		check(DecodeEntry(secretChange.Key, value))
		check(DecodeExtent(ExtentKey(1, 1000), value))
		check(DecodeLocation(value))
		check(DecodePoint(value))
		check(DecodeLoss(value))

		if versions, err := decodeVersions(value); err == nil {
			var w wire.Writer
			for _, v := range versions {
				v.write(&w)
			}
			wantSame(t, value, w)
		}
	})
}
