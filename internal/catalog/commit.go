package catalog

import (
	"slices"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/coarse"
	"github.com/fmsrfs/fmsrfs/internal/base/wire"
)

const (
	// A request takes about as long as this many bytes do.
	requestCost = 128 << 10
	// No checkpoint is due while replaying the log is cheaper than this.
	minBacklog = 512 * requestCost

	// A header gives the bytes that its commit added in multiples of this at least.
	bytesUnit = 16 << 10
)

// Commit is one step of the log.
type Commit struct {
	Head
	Batches []Batch
	Object  Object
}

// Draft is what the writer decides about the next commit.
type Draft struct {
	Writer     Writer
	Time       time.Time
	Servers    []string
	Roster     Roster
	Batches    []Batch
	Bytes      int64
	Checkpoint Checkpoint
}

// NeedsCheckpoint reports whether the log costs several times as much to replay as the last
// checkpoint does to load. The work on checkpoints thus stays a small share of that on the changes.
func (h Header) NeedsCheckpoint() bool {
	const times = 3
	return h.Backlog >= max(minBacklog, times*h.Checkpoint.Bytes)
}

// SealCommit makes the commit that follows parent.
func (k Keys) SealCommit(parent Head, draft Draft) (c Commit, err error) {
	c.Header, c.Batches = nextHeader(parent, draft), draft.Batches
	c.Object, err = k.seal(c.Position().Name(), encodeCommit(c))
	c.Hash = c.Object.Hash()
	return c, err
}

func nextHeader(parent Head, draft Draft) Header {
	h := Header{
		Point:      Point{Number: parent.Number + 1, Time: draft.Time, Through: parent.Through, Bytes: coarse.Size(draft.Bytes, bytesUnit)},
		Parent:     parent.Hash,
		Lineage:    slices.Clone(parent.Lineage),
		Checkpoint: draft.Checkpoint,
		Backlog:    requestCost,
		Servers:    draft.Servers,
	}

	if draft.Roster.Extended {
		h.Roster = draft.Roster
	}
	if parent.Position().Writer != draft.Writer {
		h.Lineage = append(h.Lineage, Position{Writer: draft.Writer, Number: h.Number})
	}
	for len(h.Lineage) > 1 && h.Lineage[1].Number <= h.Checkpoint.Number {
		h.Lineage = h.Lineage[1:]
	}

	for _, batch := range draft.Batches {
		h.Through = batch.Number
		h.Changes += int64(len(batch.Changes))
		for _, change := range batch.Changes {
			h.Backlog += int64(change.Size())
		}
	}

	// An auditor reads the header.
	if h.Backlog = coarse.Size(h.Backlog, paddingUnit); h.Checkpoint == parent.Checkpoint {
		h.Backlog += parent.Backlog
	}
	return h
}

func encodeCommit(c Commit) sections {
	var public, private wire.Writer
	c.write(&public)

	for _, batch := range c.Batches {
		var shared []Change
		secret := make([]Change, 0, len(batch.Changes))

		for _, change := range batch.Changes {
			if isPublic(change.Key) {
				shared = append(shared, change)
			} else {
				secret = append(secret, change)
			}
		}

		public.Uint(batch.Number)
		WriteChanges(&public, batch.Added)
		WriteChanges(&public, shared)
		WriteChanges(&private, secret)
	}
	return sections{public: public, private: private}
}

// OpenCommit authenticates and parses a stored commit.
func (k Keys) OpenCommit(o Object) (Commit, error) {
	plain, err := k.open(o)
	if err != nil {
		return Commit{}, err
	}

	c, err := decodeCommit(plain, k.IsOwner())
	if err != nil || c.Position().Name() != o.Name {
		return Commit{}, unsupported(o.Name, wire.ErrMalformed)
	}

	c.Object, c.Hash = o, o.Hash()
	return c, nil
}

func decodeCommit(plain sections, withPrivate bool) (c Commit, err error) {
	public, private := wire.NewReader(plain.public), wire.NewReader(plain.private)
	c.Header = readHeader(public)

	for public.More() {
		batch := Batch{Number: public.Uint()}
		batch.Added = ReadChanges(public)
		batch.Changes = readSection(public, true)
		if withPrivate {
			batch.Changes = append(batch.Changes, readSection(private, false)...)
		}
		c.Batches = append(c.Batches, batch)
	}

	if err := public.End(); err != nil {
		return c, err
	}
	return c, private.End()
}

// readSection refuses a change that belongs in the other section.
func readSection(r *wire.Reader, public bool) []Change {
	changes := ReadChanges(r)
	if slices.ContainsFunc(changes, func(c Change) bool { return isPublic(c.Key) != public }) {
		r.Fail()
	}
	return changes
}

// CatalogBytes estimates what the catalog takes on a server, if gc has run since the last checkpoint.
func (h Header) CatalogBytes() int64 {
	const envelope = 1 << 10

	commits := int64(h.Number - h.Checkpoint.Number)
	return h.Checkpoint.Bytes + max(h.Backlog-commits*requestCost, 0) + commits*envelope
}
