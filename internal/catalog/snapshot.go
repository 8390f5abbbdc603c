package catalog

import (
	"cmp"
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/base/wire"
)

// The tags of a snapshot's fields.
const (
	snapshotName = 1 + iota
	snapshotFailed
	snapshotDataBytes
	snapshotSource
)

// Snapshot gives a name to the commit that sets its row, and keeps that point from gc.
type Snapshot struct {
	Commit uint64
	Name   string
	// Failed counts the files that its backup could not read.
	Failed int64
	// DataBytes is the size of all segments at that time.
	DataBytes int64
	// Source is the local path that a backup read; empty if no backup made the snapshot.
	Source string
}

// Key returns the row's key.
func (s Snapshot) Key() string { return Key(SnapshotPrefix, s.Commit) }

// Encode returns the row's value.
func (s Snapshot) Encode() []byte {
	fields := wire.Fields{snapshotName: []byte(s.Name)}
	if s.Source != "" {
		fields[snapshotSource] = []byte(s.Source)
	}
	fields.SetSize(snapshotFailed, s.Failed)
	fields.SetSize(snapshotDataBytes, s.DataBytes)

	return fields.Encode()
}

// DecodeSnapshot undoes Encode.
func DecodeSnapshot(key string, value []byte) (Snapshot, error) {
	fields, err := wire.DecodeFields(value)
	if err != nil || len(key) != NumberedKeySize {
		return Snapshot{}, wire.ErrMalformed
	}

	return Snapshot{
		Commit: KeyNumber(key), Name: string(fields[snapshotName]), Source: string(fields[snapshotSource]),
		Failed: fields.Size(snapshotFailed), DataBytes: fields.Size(snapshotDataBytes),
	}, nil
}

// Kept is the points that can be restored: all from the horizon on, and the snapshots before it.
type Kept struct {
	Horizon Point
	// Earlier are the points of those snapshots, in order.
	Earlier []Point
}

// Needs reports whether a row's version is part of some kept point.
func (k Kept) Needs(v Version) bool {
	if v.Until == 0 || v.Until > k.Horizon.Through {
		return true
	}

	i, _ := slices.BinarySearchFunc(k.Earlier, v.Since, func(p Point, batch uint64) int { return cmp.Compare(p.Through, batch) })
	return i < len(k.Earlier) && k.Earlier[i].Through < v.Until
}

// Has reports whether a commit is one of the points.
func (k Kept) Has(commit uint64) bool {
	_, found := slices.BinarySearchFunc(k.Earlier, commit, func(p Point, number uint64) int { return cmp.Compare(p.Number, number) })
	return found || commit >= k.Horizon.Number
}
