package catalog

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/wire"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// ErrSuperseded reports that this home is no longer the archive's writer.
var ErrSuperseded = errors.New("another home has taken over writing")

// ClaimName returns the object that opens an epoch. The name is predictable, so
// finding it needs no listing.
func ClaimName(epoch uint64) string { return fmt.Sprintf("epochs/%08x", epoch) }

// openClaim returns the claimant, and the commit that it meant to write first.
func (l *Log) openClaim(o Object) (Position, error) {
	plain, err := l.keys.open(o)
	if err != nil {
		return Position{}, err
	}

	r := wire.NewReader(plain.public)
	first := readPosition(r)
	if err := r.End(); err != nil {
		return Position{}, unsupported(o.Name, err)
	}
	return first, nil
}

// claimsAfter returns the readable claims of all later epochs, and the first
// epoch that is free.
func (l *Log) claimsAfter(ctx context.Context, epoch uint64) (claims []Object, free uint64, err error) {
	const maxUnreadable = 64

	for unreadable := 0; unreadable < maxUnreadable; {
		epoch++
		o, err := l.Get(ctx, ClaimName(epoch))

		switch {
		case errors.Is(err, cloudio.ErrMissing):
			return claims, epoch, nil
		case errors.Is(err, cloudio.ErrCorrupt):
			unreadable++
			continue
		case err != nil:
			return nil, 0, err
		}
		claims = append(claims, o)
	}
	return nil, 0, fmt.Errorf("%w: no readable claim in %d epochs", cloudio.ErrCorrupt, maxUnreadable)
}

// Claim opens the next free epoch for a new writer, and returns the servers that
// lack the claim. The caller must then look for the head again: the old writer
// may have finished a commit before it saw the claim.
func (l *Log) Claim(ctx context.Context, head Head) (Writer, segment.ServerSet, error) {
	earlier, epoch, err := l.claimsAfter(ctx, head.Position().Writer.Epoch)
	if err != nil {
		return Writer{}, 0, err
	}

	var id [8]byte
	_, _ = rand.Read(id[:]) // documented never to fail
	writer := Writer{Epoch: epoch, ID: binary.BigEndian.Uint64(id[:])}

	var w wire.Writer
	Position{Writer: writer, Number: head.Number + 1}.write(&w)
	claim, err := l.keys.seal(ClaimName(epoch), sections{public: w})
	if err != nil {
		return Writer{}, 0, err
	}

	// An interrupted recovery may have left its claim on some servers only, and the
	// search for claims ends at the first gap.
	var lacking segment.ServerSet
	for _, o := range append(earlier, claim) {
		// Recovery must work with only the needed number of servers left.
		failed, err := l.put(ctx, o, l.need)
		if lacking |= failed; err != nil {
			return Writer{}, 0, err
		}
	}
	return writer, lacking, nil
}

// Fence fails with ErrSuperseded if someone else has written since last, the
// writer's newest commit: a later epoch, a rival in the same one, or a copy of
// this very home. It returns the servers that confirm that they hold last, and
// those that say they do not.
func (l *Log) Fence(ctx context.Context, writer Writer, last Head) (holding, lacking segment.ServerSet, err error) {
	var (
		laterClaims, claims, nextCommits []Object
		answers, presence                []error
		group                            sync.WaitGroup
	)

	group.Go(func() { laterClaims, answers = l.copies(ctx, ClaimName(writer.Epoch+1)) })
	group.Go(func() { claims, _ = l.copies(ctx, ClaimName(writer.Epoch)) })
	group.Go(func() { nextCommits, _ = l.copies(ctx, Position{Writer: writer, Number: last.Number + 1}.Name()) })
	presence = l.each(func(_ int, store cloudio.Store) error {
		if last.Number == 0 {
			return nil
		}
		_, err := store.Get(ctx, last.Position().Name(), 0, make([]byte, 1))
		return err
	})
	group.Wait()

	if len(laterClaims) > 0 || len(nextCommits) > 0 || l.hasRival(writer, claims) {
		return 0, 0, ErrSuperseded
	}

	for server, err := range presence {
		if err == nil {
			holding = holding.With(server)
		} else if isBad(err) {
			lacking = lacking.With(server)
		}
		if isBad(answers[server]) {
			answers[server] = nil
		}
	}
	return holding, lacking, Quorum(l.need+1, answers)
}

// Superseded reports whether any server shows a later epoch. Unlike Fence it
// works with few servers left, and so proves nothing when it is false.
func (l *Log) Superseded(ctx context.Context, writer Writer) bool {
	_, err := l.Get(ctx, ClaimName(writer.Epoch+1))
	return err == nil
}

// Conflicts reports whether another commit has taken this one's name, which only
// a copy of the same home can do.
func (l *Log) Conflicts(ctx context.Context, commit Object) bool {
	found, _ := l.copies(ctx, commit.Name)
	return slices.ContainsFunc(found, func(o Object) bool { return o.Hash() != commit.Hash() })
}

// hasRival settles two claims of one epoch: the lesser writer yields, and so
// does one whose claim is left nowhere.
func (l *Log) hasRival(writer Writer, claims []Object) bool {
	mine := len(claims) == 0
	for _, o := range claims {
		claim, err := l.openClaim(o)
		if err == nil && claim.Writer.Compare(writer) > 0 {
			return true
		}
		mine = mine || claim.Writer == writer
	}
	return !mine
}

// copies returns every authentic copy of an object, and the errors by server.
func (l *Log) copies(ctx context.Context, name string) (found []Object, errs []error) {
	objects := make([]Object, len(l.stores))
	errs = l.each(func(server int, _ cloudio.Store) (err error) {
		objects[server], err = l.Copy(ctx, server, name)
		return err
	})

	for server, o := range objects {
		if errs[server] == nil {
			found = append(found, o)
		}
	}
	return found, errs
}
