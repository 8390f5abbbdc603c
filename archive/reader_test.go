package archive

import (
	"bytes"
	"cmp"
	"crypto/aes"
	"crypto/cipher"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/crypto/chacha20poly1305"
	"lukechampine.com/blake3"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/cloudio/dir"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// This reader follows docs/format.md, and shares no code with the catalog or the
// blobs. Segments have such a reader in their own package.

type fields struct{ *bytes.Buffer }

func (f fields) uint() uint64 {
	v, _ := binary.ReadUvarint(f)
	return v
}

func (f fields) bytes() []byte { return f.Next(int(f.uint())) }

func (f fields) skip(count int) {
	for range count {
		f.uint()
	}
}

func fieldsOf(data []byte) fields { return fields{bytes.NewBuffer(data)} }

type plainReader struct {
	t       *testing.T
	root    string
	catalog string // the server to read it from
	master  integrity.MasterKey
	former  []integrity.MasterKey
	rows    map[string][]byte
}

func (p *plainReader) unpack(packed []byte) []byte {
	decoder, err := zstd.NewReader(nil)
	must(p.t, err)
	defer decoder.Close()

	plain, err := decoder.DecodeAll(packed, nil)
	must(p.t, err)
	return plain
}

func (p *plainReader) envelope(name string) (public, private fields) {
	data, err := os.ReadFile(filepath.Join(p.root, p.catalog, name))
	must(p.t, err)

	seed, body := p.master.Derive("catalog signature"), data[:len(data)-64]
	hash := blake3.Sum256(body)
	if !bytes.Equal(ed25519.Sign(ed25519.NewKeyFromSeed(seed[:]), append(hash[:], name...)), data[len(body):]) {
		p.t.Fatalf("%s: bad signature", name)
	}

	section := func(key [32]byte, sealed []byte) fields {
		if len(sealed) == 0 {
			return fieldsOf(nil)
		}
		aead, _ := chacha20poly1305.NewX(key[:])
		packed, err := aead.Open(nil, sealed[:24], sealed[24:], []byte(name))
		must(p.t, err)
		return fieldsOf(p.unpack(packed))
	}

	split := 4 + binary.BigEndian.Uint32(body)
	return section(p.master.Audit().Derive("catalog public"), body[4:split]), section(p.master.Derive("catalog private"), body[split:])
}

// header reads past one, and returns the checkpoint's number, id and parts.
func (p *plainReader) header(f fields) (number, id, parts uint64) {
	f.skip(6)
	f.Next(32)
	f.skip(3 * int(f.uint()))
	number, id, parts = f.uint(), f.uint(), f.uint()
	f.skip(3)
	count := f.uint()
	if count == 127 {
		p.openFormerKeys(tagged(f.bytes())[5])
		count = 0
	}
	for range count {
		f.bytes()
	}
	return number, id, parts
}

func tagged(data []byte) map[uint64][]byte {
	values := make(map[uint64][]byte)
	for f := fieldsOf(data); f.Len() > 0; {
		tag := f.uint()
		values[tag] = f.bytes()
	}
	return values
}

func (p *plainReader) openFormerKeys(sealed []byte) {
	key := p.master.Derive("catalog private")
	aead, _ := chacha20poly1305.NewX(key[:])
	plain, err := aead.Open(nil, sealed[:24], sealed[24:], []byte("former keys"))
	must(p.t, err)

	p.former = nil
	for master := range slices.Chunk(plain, 32) {
		p.former = append(p.former, integrity.MasterKey(master))
	}
}

func (p *plainReader) apply(f fields) {
	for range f.uint() {
		if key := string(f.bytes()); f.uint() == 1 {
			delete(p.rows, key)
		} else {
			p.rows[key] = f.bytes()
		}
	}
}

func (p *plainReader) load() {
	commits, err := os.ReadDir(filepath.Join(p.root, p.catalog, "log"))
	must(p.t, err)
	head, _ := p.envelope("log/" + commits[len(commits)-1].Name())
	number, id, parts := p.header(head)

	for part := range parts {
		public, private := p.envelope(fmt.Sprintf("checkpoints/%012x-%016x-%06x", number, id, part))
		for f := fieldsOf(append(public.Bytes(), private.Bytes()...)); f.Len() > 0; {
			if key, value, _, until := f.bytes(), f.bytes(), f.uint(), f.uint(); until == 0 {
				p.rows[string(key)] = value
			}
		}
	}

	// The sample's gc has left only the commits after the checkpoint.
	for _, commit := range commits {
		public, private := p.envelope("log/" + commit.Name())
		for p.header(public); public.Len() > 0; p.apply(private) {
			public.uint()
			p.apply(public)
			p.apply(public)
		}
	}
}

func (p *plainReader) blob(id []byte) []byte {
	at := fieldsOf(p.rows["b"+string(id)])
	masters, stored := append(slices.Clone(p.former), p.master), fieldsOf(p.rows["s"+string(at.Next(16))])

	var extension map[uint64][]byte
	if stored.Bytes()[0] == 2 {
		stored.Next(1)
		extension = tagged(stored.bytes())
	}

	var record segment.Record
	must(p.t, record.UnmarshalBinary(stored.Bytes()))

	var stores []cloudio.Store
	for position, holders := 0, fieldsOf(extension[1]); position < record.Params.Servers; position++ {
		number := cmp.Or(holders.uint(), uint64(position+1))
		holders.skip(1)
		stores = append(stores, dir.New(filepath.Join(p.root, fmt.Sprint(number))))
	}

	offset, sealed := at.uint(), make([]byte, at.uint())
	_, err := segment.NewCluster(masters[fieldsOf(extension[2]).uint()].Audit(), stores).Read(p.t.Context(), record, int(offset), sealed)
	must(p.t, err)

	dataKey := masters[sealed[0]>>4].Derive("blob data")
	key := blake3.New(32, dataKey[:])
	_, _ = key.Write(id)
	block, _ := aes.NewCipher(key.Sum(nil))
	gcm, _ := cipher.NewGCM(block)

	body, err := gcm.Open(nil, sealed[1:13], sealed[13:], sealed[:1])
	if must(p.t, err); sealed[0]&15 == 1 {
		return p.unpack(body)
	}
	return body
}

func (p *plainReader) file(path string) []byte {
	inode := string(binary.BigEndian.AppendUint64(nil, 1))
	for name := range strings.SplitSeq(path, "/") {
		inode = string(binary.BigEndian.AppendUint64(nil, fieldsOf(p.rows["d"+inode+name]).uint()))
	}

	attributes := fieldsOf(p.rows["i"+inode])
	attributes.skip(6)
	content := make([]byte, attributes.uint())

	for key, value := range p.rows {
		if end, ours := strings.CutPrefix(key, "e"+inode); ours {
			extent := fieldsOf(value)
			data, skip, length := p.blob(extent.Next(20)), extent.uint(), extent.uint()
			copy(content[binary.BigEndian.Uint64([]byte(end))-length:], data[skip:][:length])
		}
	}
	return content
}

func TestTheFormatPageIsEnoughToReadAnArchive(t *testing.T) {
	eachSample(t, func(t *testing.T, root string) {
		master, err := home.ReadKey(root + "/key")
		must(t, err)
		p := &plainReader{t: t, root: root, catalog: "1", master: master, rows: map[string][]byte{}}
		p.load()

		for _, name := range []string{"random", "sparse", "later", "dir/several-blobs", "dir/repeated"} {
			_, line, _ := strings.Cut("\n"+sampleText(t, root, "present"), "\n"+name+" ")
			if got := fmt.Sprintf("%.8x", sha256.Sum256(p.file(name))); got != strings.Fields(line)[5] {
				t.Errorf("%s reads as %s", name, got)
			}
		}
	})
}
