package segment

import (
	"errors"
	"fmt"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/integrity"
)

var (
	// ErrLost means that data is beyond the code's reach although the servers
	// answered. While unreachable servers could change that, errors match
	// cloudio.ErrUnreachable instead.
	ErrLost = errors.New("data cannot be recovered")
	// ErrTooFewServers means that fewer than k+1 servers stored their shard.
	ErrTooFewServers = errors.New("too few servers")
)

// Report is what an operation found out about the servers.
type Report struct {
	Missing, Corrupt, Unreachable ServerSet
	// Slow holds the servers that a read stopped waiting for.
	Slow ServerSet
	// Lied holds the agents that computed a wrong answer although no damage was
	// found in their shard. Rebuilding the shard would not help.
	Lied ServerSet
	// Causes has the first error of each server, by index. It may be nil.
	Causes []error
	// BadBlocks counts the blocks that were fetched and found wrong or cut off.
	BadBlocks int
	// Lost has the segment's bytes that cannot be recovered.
	Lost []Range
	// Spoilt has the other bytes that the Judge refused, if Judged.
	Spoilt []Range
	Judged bool
	// Older holds the servers whose older shards made up for others.
	Older ServerSet
	// Tokens are fresh ones for the owner, when all of the segment was found right.
	Tokens []Token
}

// failed returns the servers whose shard is not known to be whole.
func (r *Report) failed() ServerSet {
	return r.Missing | r.Corrupt | r.Unreachable
}

// responsive returns the servers that may still show a shard.
func (r *Report) responsive(record Record) ServerSet {
	return record.stored() &^ (r.Missing | r.Unreachable)
}

// Note files a server under the kind of its error.
func (r *Report) Note(server int, err error) {
	switch {
	case err == nil:
		return
	case errors.Is(err, cloudio.ErrMissing):
		r.Missing = r.Missing.With(server)
	case errors.Is(err, cloudio.ErrCorrupt):
		r.Corrupt = r.Corrupt.With(server)
	default:
		r.Unreachable = r.Unreachable.With(server)
	}

	r.explain(server, err)
}

func (r *Report) explain(server int, err error) {
	if r.Causes == nil {
		r.Causes = make([]error, MaxServers)
	}

	if r.Causes[server] == nil {
		r.Causes[server] = err
	}
}

// noteUnstored files the servers that never received their shard.
func (r *Report) noteUnstored(record Record) {
	for _, server := range record.Missing.Indexes() {
		r.Note(server, unstored(record, server))
	}
}

// noteMiscoded files the servers of blocks that failed the row check.
func (r *Report) noteMiscoded(record Record, wrong integrity.ChunkSet) {
	for _, chunk := range wrong.Indexes() {
		server := record.serverOf(chunk)
		r.Note(server, corruptShard(record, server, "a block has a valid tag, but contradicts the other servers"))
		r.BadBlocks++
	}
}

// merge adds another report's findings about servers.
func (r *Report) merge(other Report) {
	r.Missing |= other.Missing
	r.Corrupt |= other.Corrupt
	r.Unreachable |= other.Unreachable
	r.Slow |= other.Slow
	r.Lied |= other.Lied
	r.BadBlocks += other.BadBlocks

	for server, cause := range other.Causes {
		if cause != nil {
			r.explain(server, cause)
		}
	}
}

// causes joins the errors of some servers.
func (r *Report) causes(servers ServerSet) error {
	var causes []error
	for _, server := range servers.Indexes() {
		causes = append(causes, r.Causes[server])
	}

	return errors.Join(causes...)
}

// undecided says whether unreachable servers might hold what is lacking.
func (r *Report) undecided(record Record) bool {
	return r.Unreachable != 0 && (record.stored()&^r.Missing).Len() >= record.Params.Need
}

// failure explains why some of a segment could not be decoded.
func (r *Report) failure(record Record) error {
	if r.undecided(record) {
		return fmt.Errorf("segment %s cannot be read while servers %v are %w: %v",
			record.ID, record.numbers(r.Unreachable), cloudio.ErrUnreachable, r.causes(r.Unreachable)) //nolint:errorlint // one kind only
	}

	return fmt.Errorf("segment %s: %w: its shards on servers %v are missing or damaged; fsck --full lists the files",
		record.ID, ErrLost, record.numbers(r.Missing|r.Corrupt|record.Missing))
}

func shardError(r Record, server int, err error) error {
	return fmt.Errorf("server %d: shard %s: %w", r.number(server), r.ShardName(server), err)
}

func corruptShard(r Record, server int, reason string) error {
	return shardError(r, server, fmt.Errorf("%w: %s", cloudio.ErrCorrupt, reason))
}

func unstored(r Record, server int) error {
	return shardError(r, server, fmt.Errorf("%w: it was never stored", cloudio.ErrMissing))
}

// forget drops the findings about some servers.
func (r *Report) forget(servers ServerSet) {
	r.Missing &^= servers
	r.Corrupt &^= servers
	r.Unreachable &^= servers

	for _, server := range (servers &^ r.Lied).Indexes() {
		if r.Causes != nil {
			r.Causes[server] = nil
		}
	}
}
