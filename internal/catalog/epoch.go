package catalog

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/wire"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

const (
	// ClaimDir holds the claims.
	ClaimDir = "epochs/"

	// The search for claims ends after this many unreadable ones in a row.
	maxUnreadableClaims = 64
	// A new writer passes this many epochs whose junk the servers refuse to replace.
	maxBlockedEpochs = 1024
)

// ClaimName returns the object that opens an epoch. The name is predictable, so
// finding it needs no listing.
func ClaimName(epoch uint64) string { return fmt.Sprintf(ClaimDir+"%08x", epoch) }

// openPosition opens the signpost, or a claim, which has the first commit that its
// writer meant to make.
func (l *Log) openPosition(o Object) (Position, error) {
	plain, err := l.keys().open(o)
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

// claimsAfter returns the readable claims of all later epochs, and the epoch after the last
// of them. It looks past unreadable ones, which may be damaged claims or may be junk.
func (l *Log) claimsAfter(ctx context.Context, epoch uint64) (claims []Object, free uint64, err error) {
	epoch = max(epoch, l.keys().firstEpoch()-1)

	for free = epoch + 1; epoch+1-free < maxUnreadableClaims; {
		epoch++

		switch o, err := l.Get(ctx, ClaimName(epoch)); {
		case err == nil:
			claims, free = append(claims, o), epoch+1
		case errors.Is(err, cloudio.ErrMissing):
			return claims, free, nil
		case !errors.Is(err, cloudio.ErrCorrupt):
			return nil, 0, err
		}
	}
	return claims, free, nil
}

// Claim opens the next free epoch for a new writer, and returns the servers that
// lack the claim. It fails with ErrTaken if another home is claiming it too. The caller
// must then look for the head again: the old writer may have finished a commit before it
// saw the claim.
func (l *Log) Claim(ctx context.Context, head Head) (Writer, segment.ServerSet, error) {
	earlier, epoch, err := l.claimsAfter(ctx, head.Position().Writer.Epoch)
	if err != nil {
		return Writer{}, 0, err
	}

	var id [8]byte
	_, _ = rand.Read(id[:]) // documented never to fail
	writer := Writer{Epoch: epoch, ID: binary.BigEndian.Uint64(id[:])}

	// An interrupted recovery may have left its claim on some servers only, and the
	// search for claims ends at the first gap.
	var lacking segment.ServerSet
	for _, o := range earlier {
		lacking |= failed(l.each(func(server int, _ cloudio.Store) error { return l.fill(ctx, server, o) }))
	}

	for gap := 0; ; writer.Epoch++ {
		claim, err := l.sealClaim(Position{Writer: writer, Number: head.Number + 1})
		if err != nil {
			return Writer{}, 0, err
		}

		// Recovery must work with only the needed number of servers left.
		without, err := l.create(ctx, claim, l.need())

		// The former writer must be able to find the claim.
		if gap++; without != l.members() {
			gap = 0
		}

		if !errors.Is(err, segment.ErrTooFewServers) || writer.Epoch-epoch == maxBlockedEpochs || gap == maxUnreadableClaims || !l.isBlocked(ctx, claim.Name) {
			return writer, lacking | without, err
		}
	}
}

// isBlocked reports whether junk is what keeps an object from enough servers.
func (l *Log) isBlocked(ctx context.Context, name string) bool {
	errs := l.copyErrors(ctx, name)
	junk := count(errs, cloudio.ErrCorrupt)
	return junk > 0 && junk+count(errs, nil) >= l.need()
}

func (l *Log) sealClaim(first Position) (Object, error) {
	var w wire.Writer
	first.write(&w)
	return l.keys().seal(ClaimName(first.Writer.Epoch), sections{public: w})
}

// Claims returns those of all epochs up to the writer's, as far as they can be had.
func (l *Log) Claims(ctx context.Context, c Comparison) (claims []Object) {
	for epoch := l.keys().firstEpoch(); epoch <= c.Epoch; epoch++ {
		if claim, err := l.getOwn(ctx, ClaimName(epoch), c); err == nil {
			claims = append(claims, claim)
		}
	}
	return claims
}

// claimsInUse returns the names of the claims that every server should have. It leaves out those of the
// epochs that a writer passed over, where servers hold junk that they will not replace.
func (l *Log) claimsInUse(ctx context.Context, c Comparison) (names []string) {
	first := l.keys().firstEpoch()
	claimants := make([]*Writer, max(c.Epoch+1, first)-first)

	var group errgroup.Group
	group.SetLimit(parallelObjects)
	for i := range claimants {
		group.Go(func() error {
			name := ClaimName(first + uint64(i))
			o, err := l.getOwn(ctx, name, c)
			if err != nil {
				return nil
			}

			claim, _ := l.openPosition(o) // Compare finds what is wrong with it
			if madeAgain := claim.Writer.ID == 0; !madeAgain || !l.isJunkEverywhere(ctx, name) {
				claimants[i] = &claim.Writer
			}
			return nil
		})
	}
	_ = group.Wait() // none of them fails

	var next Writer
	for i, claimant := range slices.Backward(claimants) {
		if claimant == nil {
			continue
		}
		if claimant.ID == 0 || claimant.ID != next.ID {
			names = append(names, ClaimName(first+uint64(i)))
		}
		next = *claimant
	}
	return names
}

func (l *Log) isJunkEverywhere(ctx context.Context, name string) bool {
	return count(l.copyErrors(ctx, name), cloudio.ErrCorrupt) == l.members().Len()
}

func (l *Log) copyErrors(ctx context.Context, name string) []error {
	return l.each(func(server int, _ cloudio.Store) error {
		_, err := l.Copy(ctx, server, name)
		return err
	})
}
