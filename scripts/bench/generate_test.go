//go:build linux

package bench

import (
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"os"
	"syscall"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
	"github.com/dgraph-io/badger/v4/pb"
	"github.com/dgraph-io/ristretto/v2/z"

	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

const (
	blobsPerSegment = 36
	pretendBlob     = pretendSize / blobsPerSegment
	blobsPerFile    = 30 * blobsPerSegment // about 1 GiB
	firstInode      = 1000

	// shuffle is a prime that leads from a blob's place to its rank among the IDs.
	shuffle = 2654435761
)

// generator writes an index in key order, which is many times as fast as committing it. It has to know how the index
// stores a row; if that changes, the benchmark's checks fail.
type generator struct {
	stream *badger.StreamWriter
	buffer *z.Buffer
	old    []*pb.KV // the real archive's rows that have yet to be written
	err    error
}

func (g *generator) write(kv *pb.KV) {
	if badger.KVToBuffer(kv, g.buffer); g.buffer.LenNoPadding() > 4*mib {
		g.flush()
	}
}

func (g *generator) flush() {
	g.err = errors.Join(g.err, g.stream.Write(g.buffer))
	g.buffer.Reset()
}

func (g *generator) set(key string, value []byte) {
	for ; len(g.old) > 0 && string(g.old[0].Key) <= key; g.old = g.old[1:] {
		if string(g.old[0].Key) != key {
			g.write(g.old[0])
		}
	}
	g.write(&pb.KV{Key: []byte(key), Value: value, Version: 1})
}

// row adds a current row of the first batch.
func (g *generator) row(key string, value []byte) { g.set("c"+key, append([]byte{1}, value...)) }

// generate adds a fiction to an index: its segments and tokens, and files that use all its blobs.
func (f *fiction) generate(index string) (err error) {
	settings := badger.DefaultOptions(index).WithLogger(nil).WithCompression(options.None).WithValueLogFileSize(16 * mib)
	settings.BaseTableSize, settings.TableSizeMultiplier = 16*mib, 1

	g := &generator{buffer: z.NewBuffer(8*mib, "")}
	if g.old, err = allRows(settings); err != nil {
		return err
	}
	if err := os.RemoveAll(index); err != nil {
		return err
	}

	db, err := badger.Open(settings)
	if err != nil {
		return err
	}
	g.stream = db.NewStreamWriter()
	if err := g.stream.Prepare(); err != nil {
		return err
	}

	f.generateFiles(g)
	for i := range f.segments {
		g.row(catalog.SegmentKey(f.id(i)), f.record(i))
	}
	for i := range f.segments {
		note, _ := json.Marshal(f.tokens(300, i)) // bytes always do
		g.set("ltokens/"+f.id(i).String(), note)
	}

	for _, kv := range g.old {
		g.write(kv)
	}
	g.flush()
	return errors.Join(g.err, g.stream.Flush(), db.Close(), g.buffer.Release())
}

func (f *fiction) generateFiles(g *generator) {
	blobs := f.segments * blobsPerSegment
	files := (blobs + blobsPerFile - 1) / blobsPerFile
	unshuffle := int(new(big.Int).ModInverse(big.NewInt(shuffle), big.NewInt(int64(blobs))).Int64())

	blobID := func(rank int) (id blob.ID) {
		spreadID(id[:], rank, blobs)
		return id
	}

	for rank := range blobs {
		place := rank * unshuffle % blobs
		at := catalog.Location{Segment: f.id(place / blobsPerSegment), Offset: place % blobsPerSegment * pretendBlob, Length: pretendBlob}
		g.row(catalog.BlobKey(blobID(rank)), at.Encode())
	}

	for file := range files {
		entry := catalog.Entry{Inode: uint64(firstInode + file), Type: syscall.S_IFREG}
		g.row(catalog.Key(catalog.EntryPrefix, tree.Root)+fmt.Sprintf("file-%07d", file), entry.Encode())
	}

	inodes := make([]catalog.Inode, files)
	for place := range blobs {
		n := &inodes[place/blobsPerFile]
		e := catalog.Extent{Start: n.Size, End: n.Size + pretendBlob - blob.Overhead, Blob: blobID(place * shuffle % blobs)}

		n.Mode, n.Links, n.Size, n.Stored, n.Sum = syscall.S_IFREG|0o644, 1, e.End, e.End, n.Sum+e.Checksum()
		g.row(catalog.ExtentKey(uint64(firstInode+place/blobsPerFile), e.End), e.Encode())
	}

	for file, n := range inodes {
		g.row(catalog.Key(catalog.InodePrefix, uint64(firstInode+file)), n.Encode())
	}
	g.row(catalog.LastInodeKey, catalog.EncodeNumber(uint64(firstInode+files)))
}

func allRows(settings badger.Options) (rows []*pb.KV, err error) {
	db, err := badger.Open(settings)
	if err != nil {
		return nil, err
	}

	err = db.View(func(txn *badger.Txn) error {
		iterator := txn.NewIterator(badger.DefaultIteratorOptions)
		defer iterator.Close()

		for iterator.Rewind(); iterator.Valid(); iterator.Next() {
			value, err := iterator.Item().ValueCopy(nil)
			if err != nil {
				return err
			}
			rows = append(rows, &pb.KV{Key: iterator.Item().KeyCopy(nil), Value: value, Version: 1})
		}
		return nil
	})
	return rows, errors.Join(err, db.Close())
}
