//go:build linux

package bench

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/cloudio/dir"
	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

const (
	pretendServers = 4
	pretendSize    = 32 * mib
)

// fiction is segments that exist only as a formula. All are one real segment of zeros, under other
// IDs, generations and tokens. So any block of any shard can be made when it is asked for.
type fiction struct {
	segments int
	key      integrity.AuditKey
	model    segment.Record
	encoded  []byte
	headers  [pretendServers][]byte // in the clear
}

// noise fills some bytes from a seed.
func noise(dst []byte, kind uint64, i int) {
	var random rand.PCG
	random.Seed(kind*0x9e3779b97f4a7c15, uint64(i)*0xbf58476d1ce4e5b9)

	for word := make([]byte, 8); len(dst) > 0; dst = dst[copy(dst, word):] {
		binary.BigEndian.PutUint64(word, random.Uint64())
	}
}

// spreadID fills the i-th of some IDs, which look random and are in order.
func spreadID(id []byte, i, count int) {
	noise(id, uint64(len(id)), i)

	step := math.MaxUint64 / uint64(count)
	binary.BigEndian.PutUint64(id, uint64(i)*step+binary.BigEndian.Uint64(id)%step)
}

func (f *fiction) id(i int) (id segment.ID) {
	spreadID(id[:], i, f.segments)
	return id
}

func (f *fiction) number(id segment.ID) int {
	return int(binary.BigEndian.Uint64(id[:]) / (math.MaxUint64 / uint64(f.segments)))
}

func generation(i, server int) (g integrity.Generation) {
	noise(g[:], uint64(server), i)
	return g
}

func generationIn(name string) (g integrity.Generation) {
	_, _ = hex.Decode(g[:], []byte(name[strings.LastIndexByte(name, '-')+1:])) // a wrong one fails its tags
	return g
}

func (f *fiction) name(i, server int) string {
	id, g := f.id(i), generation(i, server)
	return segment.Dir + id.String()[:2] + "/" + id.String() + "-" + strconv.Itoa(server+1) + "-" + hex.EncodeToString(g[:])
}

// makeModel uploads the real segment to a scratch directory, unless that has it.
func (f *fiction) makeModel(ctx context.Context, scratch string) (err error) {
	store := dir.New(scratch)

	if f.encoded, err = os.ReadFile(scratch + "/record"); err == nil {
		err = f.model.UnmarshalBinary(f.encoded)
	} else if err = store.Create(ctx); err == nil {
		cluster := segment.NewCluster(f.key, []cloudio.Store{store, store, store, store})
		if f.model, err = cluster.Upload(ctx, segment.NewID(), segment.DefaultParams(coding.FMSR, pretendServers, 2), make([]byte, pretendSize)); err != nil {
			return err
		}
		if f.encoded, err = f.model.MarshalBinary(); err == nil {
			err = store.Put(ctx, "record", f.encoded)
		}
	}
	if err != nil {
		return err
	}

	for server := range f.headers {
		name := f.model.ShardName(server)
		shard, err := os.ReadFile(scratch + "/" + name)
		if err != nil {
			return err
		}

		var opened bool
		sealed := shard[2:][:binary.BigEndian.Uint16(shard)]
		if f.headers[server], opened = f.key.Shard(f.model.ID, server, generationIn(name)).OpenHeader(sealed); !opened {
			return fmt.Errorf("the header of %s does not open", name)
		}
	}
	return nil
}

func (f *fiction) record(i int) []byte {
	record, id := bytes.Clone(f.encoded), f.id(i)
	copy(record[bytes.Index(f.encoded, f.model.ID[:]):], id[:])

	// Each generation has the shard's digest behind it.
	for server := range pretendServers {
		old, next := generationIn(f.model.ShardName(server)), generation(i, server)
		at := record[bytes.Index(f.encoded, old[:]):]
		noise(at[copy(at, next[:]):][:len(integrity.Digest{})], uint64(100+server), i)
	}

	tokens := f.tokens(200, i)
	copy(record[len(record)-len(tokens):], tokens)
	return record
}

func (f *fiction) tokens(party uint64, i int) []byte {
	model := segment.MarshalTokens(f.model.Tokens)
	tokens := make([]byte, len(model))
	noise(tokens, party, i)

	for at := 0; at < len(model); at += len(model) / len(f.model.Tokens) {
		tokens[at] = model[at]
	}
	return tokens
}

// pretender is a real directory that also claims to hold one server's shards of a fiction.
type pretender struct {
	cloudio.Store
	*fiction
	server int
}

func (p pretender) List(ctx context.Context, within string, visit func(cloudio.Object) error) error {
	if err := p.Store.List(ctx, within, visit); err != nil || (within != "" && !strings.HasPrefix(within, segment.Dir)) {
		return err
	}

	first, end := 0, p.segments
	if prefix, err := hex.DecodeString(strings.Trim(strings.TrimPrefix(within, segment.Dir), "/")); err == nil && len(prefix) == 1 {
		first = p.number(segment.ID{prefix[0]})
		end = min(first+p.segments/256+2, end)
	}

	for i, size := first, p.model.ShardSize(); i < end; i++ {
		if name := p.name(i, p.server); strings.HasPrefix(name, within) {
			if err := visit(cloudio.Object{Name: name, Size: size}); err != nil {
				return err
			}
		}
	}
	return nil
}

func (p pretender) Get(ctx context.Context, name string, offset int64, buf []byte) (int, error) {
	id, isShard := segment.ParseShardName(name)
	if !isShard || name != p.name(p.number(id), p.server) {
		return p.Store.Get(ctx, name, offset, buf)
	}

	key := p.key.Shard(id, p.server, generationIn(name))
	header := key.AppendHeader(binary.BigEndian.AppendUint16(nil, uint16(len(p.headers[p.server])+integrity.TagSize)), p.headers[p.server])
	zeros, sealed := make([]byte, integrity.BlockSize), make([]byte, integrity.SealedSize)

	n := 0
	for at := int(offset); n < len(buf) && int64(at) < p.model.ShardSize(); at = int(offset) + n {
		if at < len(header) {
			n += copy(buf[n:], header[at:])
			continue
		}

		block := (at - len(header)) / integrity.SealedSize
		key.Seal(sealed, zeros, block/p.model.Rows(), block%p.model.Rows())
		n += copy(buf[n:], sealed[(at-len(header))%integrity.SealedSize:])
	}
	return n, nil
}
