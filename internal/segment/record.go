package segment

import (
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"slices"
	"strconv"
	"strings"

	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/base/wire"
)

// Dir holds the shards on every server.
const Dir = "data/"

// ID names a segment.
type ID [16]byte

// NewID draws a random ID.
func NewID() ID {
	var id ID
	rand.Read(id[:])

	return id
}

func (id ID) String() string {
	return hex.EncodeToString(id[:])
}

// Record is all that is needed, beside the audit key, to find, verify and decode
// a segment. Copies share nothing that this package changes.
type Record struct {
	ID     ID
	Params Params
	Size   int
	// Missing holds the servers that never received their shard.
	Missing ServerSet
	// Tokens are the auditor's.
	Tokens []Token
	// Key counts the rotations before the one that protects the shards.
	Key int

	code   coding.Code
	shards [coding.MaxServers]shardState // by position
	// holders is by position too, and nil in a plain record.
	holders []Holder
	// unknown are a later release's fields, which a repair carries along.
	unknown wire.Fields
}

// shardState changes with every repair of the shard.
type shardState struct {
	generation integrity.Generation
	digest     integrity.Digest
}

// Rows returns the rows of a chunk, parity rows included: what a check samples from.
func (r Record) Rows() int {
	return r.dataRows() + r.geometry().ParityRows()
}

func (r Record) dataRows() int {
	return r.Params.dataRows(r.Size)
}

func (r Record) geometry() integrity.Geometry {
	p := r.Params
	return integrity.Geometry{Total: p.AECCTotal, Data: p.AECCData, Unit: p.PermutationBlock, DataRows: r.dataRows()}
}

// stored returns the servers that should have a shard.
func (r Record) stored() ServerSet {
	return r.Holders() &^ r.Missing
}

// ShardSize returns the size of each server's object.
func (r Record) ShardSize() int64 {
	return int64(r.blockOffset(r.Params.shape().PerServer(), 0))
}

// blockOffset locates a block in a shard, whose chunks count from 0.
func (r Record) blockOffset(chunk, row int) int {
	return r.headerSize() + (chunk*r.Rows()+row)*integrity.SealedSize
}

// ShardName returns the name of a holder's object.
func (r Record) ShardName(server int) string {
	return shardName(r.ID, r.position(server), r.shard(server).generation)
}

// shardName spreads the shards over 256 directories. A check of a large archive makes millions.
func shardName(id ID, position int, generation integrity.Generation) string {
	var room [96]byte

	name := append(hex.AppendEncode(append(room[:0], Dir...), id[:1]), '/')
	name = append(hex.AppendEncode(name, id[:]), '-')
	name = append(strconv.AppendInt(name, int64(position+1), 10), '-')

	return string(hex.AppendEncode(name, generation[:]))
}

// ParseShardName returns the segment of a name that ShardName could have made.
func ParseShardName(name string) (ID, bool) {
	id, _, _, ok := parseShardName(name)
	return id, ok
}

func parseShardName(name string) (id ID, position int, generation integrity.Generation, ok bool) {
	parts := strings.SplitN(name[strings.LastIndexByte(name, '/')+1:], "-", 3)
	if len(parts) != 3 || !decodeHex(id[:], parts[0]) || !decodeHex(generation[:], parts[2]) {
		return ID{}, 0, generation, false
	}

	number, err := strconv.Atoi(parts[1])
	if err != nil || number < 1 || number > coding.MaxServers || shardName(id, number-1, generation) != name {
		return ID{}, 0, generation, false
	}

	return id, number - 1, generation, true
}

func decodeHex(dst []byte, text string) bool {
	if len(text) != hex.EncodedLen(len(dst)) {
		return false
	}

	_, err := hex.Decode(dst, []byte(text))

	return err == nil
}

// SameShards reports whether two records of a segment name the same objects on the same servers.
func (r Record) SameShards(other Record) bool {
	return r.shards == other.shards && slices.Equal(r.holders, other.holders)
}

// SharesShard reports whether two records of a segment go back to one upload, as far as that shows.
func (r Record) SharesShard(other Record) bool {
	for position, shard := range r.shards {
		if shard != (shardState{}) && shard == other.shards[position] {
			return true
		}
	}
	return false
}

// Names reports whether a server's object is one of the segment's shards, where it should be.
func (r Record) Names(server int, name string) bool {
	return r.Holders().Has(server) && r.ShardName(server) == name
}

// Generation tells a server's shard from the earlier and later ones of its segment. It is 0 if the server has none.
func (r Record) Generation(server int) uint32 {
	position := r.position(server)
	if position < 0 {
		return 0
	}

	return binary.BigEndian.Uint32(r.shards[position].generation[:])
}
