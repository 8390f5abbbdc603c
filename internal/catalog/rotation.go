package catalog

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/base/wire"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

const (
	// MaxRotations is how often the master key can be replaced.
	MaxRotations = 255

	// Each key has a range of its own of epochs, and of the serials of wrapped keys. So nothing
	// that a former key signs takes the name of an object that the present one needs.
	keyShift = 24

	formerKeysName = "former keys"
)

var (
	// ErrKeyReplaced reports an archive whose key has been rotated since.
	ErrKeyReplaced = errors.New("the archive's key has been replaced; a home needs `fmsrfs recover` with the new one as --key-file, " +
		"and an auditor a new credential")

	// ErrAbandoned reports a key whose rotation never took effect.
	ErrAbandoned = errors.New("the rotation to this key was interrupted, and the archive has gone on under the former one")

	errFormerKey = errors.New("a former key signed it")
)

// Rotations counts the keys before the one that a writer signs with.
func (w Writer) Rotations() int { return int(w.Epoch >> keyShift) }

// Rotations counts the former keys.
func (k Keys) Rotations() int { return len(k.Former) }

// firstEpoch is the lowest that these keys sign claims for.
func (k Keys) firstEpoch() uint64 { return max(k.epoch, k.rangeStart()) }

func (k Keys) rangeStart() uint64 { return uint64(k.Rotations())<<keyShift + 1 }

// NextSerial returns the serial for a wrapped key that follows the named one, or none.
func (k Keys) NextSerial(name string) uint64 {
	serial, _ := ParseKeyName(name)
	return max(serial+1, k.rangeStart())
}

// IsFormerKeyName reports whether a name is that of a wrapped key which a rotation has replaced.
func (k Keys) IsFormerKeyName(name string) bool {
	serial, isKey := ParseKeyName(name)
	return isKey && int(serial>>keyShift) < k.Rotations()
}

// all returns the former keys and then these.
func (k Keys) all() []Keys { return append(slices.Clone(k.Former), k) }

// Masters returns every master key that the archive has had, the oldest first. It is for an owner.
func (k Keys) Masters() (masters []integrity.MasterKey) {
	for _, keys := range k.all() {
		masters = append(masters, *keys.master)
	}
	return masters
}

// AuditKeys returns every audit key that the archive has had, the oldest first.
func (k Keys) AuditKeys() (audit []integrity.AuditKey) {
	for _, keys := range k.all() {
		audit = append(audit, keys.Audit)
	}
	return audit
}

// Rotated returns the keys that follow these, and their Roster.FormerKeys.
func (k Keys) Rotated(master integrity.MasterKey) (next Keys, former []byte, err error) {
	if k.Rotations() >= MaxRotations {
		return next, nil, fmt.Errorf("the key can be replaced %d times at most", MaxRotations)
	}

	var plain []byte
	for _, key := range k.Masters() {
		plain = append(plain, key[:]...)
	}

	next = NewKeys(master)
	next.Former = k.all()
	former, err = sealSection(*next.private, formerKeysName, plain)
	return next, former, err
}

// With returns an owner's keys together with the former ones that a roster has. It is false if
// the roster is another key's.
func (k Keys) With(roster Roster) (Keys, bool) {
	plain, err := decrypt(*k.private, formerKeysName, roster.FormerKeys)
	if err != nil || len(plain)%len(integrity.MasterKey{}) != 0 {
		return k, false
	}

	k.Former, k.epoch = nil, roster.FirstEpoch
	for master := range slices.Chunk(plain, len(integrity.MasterKey{})) {
		former := NewKeys(integrity.MasterKey(master))
		former.Former = slices.Clip(k.Former)
		k.Former = append(k.Former, former)
	}
	return k, true
}

// OpenOwnCommit is OpenCommit for a home's own copy, which may be from before a rotation.
func (k Keys) OpenOwnCommit(o Object) (Commit, error) {
	if at, _ := ParseCommitName(o.Name); at.Writer.Rotations() < k.Rotations() {
		k = k.Former[at.Writer.Rotations()]
	}
	return k.OpenCommit(o)
}

// FreeEpoch gives the keys of a rotation a first epoch in which no server has a claim. An earlier
// attempt may have left some, on servers that replace nothing.
func (l *Log) FreeEpoch(ctx context.Context, next Keys, from Writer) (Keys, error) {
	const tries = 1024

	next.epoch = next.rangeStart() + from.Epoch%(1<<keyShift)
	for range tries {
		if count(l.Under(next).copyErrors(ctx, ClaimName(next.epoch)), cloudio.ErrCorrupt) == 0 {
			return next, ctx.Err()
		}
		next.epoch++
	}
	return next, fmt.Errorf("the servers hold junk under %d names in %s; remove it", tries, ClaimDir)
}

// Abandoned reports whether a head is a rotation's own commit, which a takeover under the former key has passed over.
// Once there is a later commit, nothing that the former key signs counts.
func (l *Log) Abandoned(ctx context.Context, head Head) bool {
	keys := l.keys()
	if keys.Rotations() == 0 || head.Lineage[len(head.Lineage)-1] != (Position{Writer: keys.FirstWriter(), Number: head.Number}) {
		return false
	}

	former := l.Under(keys.Former[keys.Rotations()-1])
	last, _, _ := former.Newest(ctx) // without one, the claims may still tell

	claims, _, err := former.claimsAfter(ctx, last.Position().Writer.Epoch)
	if err != nil || len(claims) == 0 {
		return err == nil && last.Number > 0 && last.Hash != head.Parent && last.Number >= head.Number
	}

	claim, _ := former.openPosition(claims[len(claims)-1]) // one that does not parse is no notice
	return claim != head.Position()
}

// Handover is the objects with which a log goes on under a new key.
type Handover struct {
	// Notice is the former key's last claim. It ends every writer that has only that key.
	Notice Object
	// Claim is the new key's first, and Commit names a checkpoint that needs no other.
	Claim, Commit Object
}

// FirstWriter returns the writer that a rotation to these keys makes of its home.
func (k Keys) FirstWriter() Writer {
	return Writer{Epoch: k.firstEpoch(), ID: binary.BigEndian.Uint64(k.Verifier)}
}

// SealHandover has a writer pass the log on to the FirstWriter of next.
func (k Keys) SealHandover(next Keys, parent Head, draft Draft) (h Handover, err error) {
	from := draft.Writer
	draft.Writer, draft.Roster.FirstEpoch = next.FirstWriter(), next.epoch

	var first wire.Writer
	Position{Writer: draft.Writer, Number: parent.Number + 1}.write(&first)

	commit, commitErr := next.SealCommit(parent, draft)
	notice, noticeErr := k.seal(ClaimName(from.Epoch+1), sections{public: first})
	claim, claimErr := next.seal(ClaimName(draft.Writer.Epoch), sections{public: first})
	return Handover{Notice: notice, Claim: claim, Commit: commit.Object}, errors.Join(commitErr, noticeErr, claimErr)
}

// HandOver stores a Handover, and fails as Append does.
func (l *Log) HandOver(ctx context.Context, next Keys, h Handover) (lacking segment.ServerSet, err error) {
	// A server that keeps junk under the notice's name still gets the descriptor, or shows the commit.
	if _, err := l.Append(ctx, h.Notice); err != nil && (errors.Is(err, ErrTaken) || !l.isBlocked(ctx, h.Notice.Name)) {
		return 0, err
	}

	after := l.Under(next)
	if lacking, err = after.Append(ctx, h.Claim); err != nil {
		return lacking, err
	}

	without, err := after.Append(ctx, h.Commit)
	return lacking | without, err
}

// Under returns the same servers' catalog as other keys see it.
func (l *Log) Under(keys Keys) *Log {
	return &Log{seats: rekeyed{l.seats, keys}, stores: l.stores, line: l.line}
}

type rekeyed struct {
	Seats
	keys Keys
}

func (r rekeyed) Keys() Keys { return r.keys }

// isReplaced reports whether the last claim hands the log over to a key that has been used.
// A home can be lost between the two, and then the former key goes on.
func (l *Log) isReplaced(ctx context.Context, last Position, claimed uint64, listed []Position) bool {
	rotations := Writer{Epoch: claimed}.Rotations()
	if last.Writer.Rotations() <= rotations {
		return false
	}

	_, err := l.Commit(ctx, last)
	return errors.Is(err, cloudio.ErrCorrupt) || slices.ContainsFunc(listed, func(at Position) bool { return at.Writer.Rotations() > rotations })
}
