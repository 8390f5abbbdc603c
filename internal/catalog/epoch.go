package catalog

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/wire"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// ClaimDir holds the claims.
const ClaimDir = "epochs/"

// ClaimName returns the object that opens an epoch. The name is predictable, so
// finding it needs no listing.
func ClaimName(epoch uint64) string { return fmt.Sprintf(ClaimDir+"%08x", epoch) }

// openPosition opens the signpost, or a claim, which has the first commit that its
// writer meant to make.
func (l *Log) openPosition(o Object) (Position, error) {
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

	claim, err := l.sealClaim(Position{Writer: writer, Number: head.Number + 1})
	if err != nil {
		return Writer{}, 0, err
	}

	// An interrupted recovery may have left its claim on some servers only, and the
	// search for claims ends at the first gap.
	var lacking segment.ServerSet
	for _, o := range earlier {
		lacking |= failed(l.each(func(server int, _ cloudio.Store) error { return l.fill(ctx, server, o) }))
	}

	// Recovery must work with only the needed number of servers left.
	without, err := l.create(ctx, claim, l.need)
	return writer, lacking | without, err
}

func (l *Log) sealClaim(first Position) (Object, error) {
	var w wire.Writer
	first.write(&w)
	return l.keys.seal(ClaimName(first.Writer.Epoch), sections{public: w})
}

// Claims returns those of all epochs up to the writer's, as far as they can be had.
func (l *Log) Claims(ctx context.Context, c Comparison) (claims []Object) {
	for epoch := range c.Epoch {
		if claim, err := l.getOwn(ctx, ClaimName(epoch+1), c); err == nil {
			claims = append(claims, claim)
		}
	}
	return claims
}
