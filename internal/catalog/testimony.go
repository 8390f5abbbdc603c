package catalog

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"maps"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/fmsrfs/fmsrfs/cloudio"
)

const (
	// A listing can make a home read the newest commits of this many writers.
	maxWriters = 32
	// Of each writer, it tries this many names.
	namesPerWriter = 3
)

// Standpoint is what a home takes the log to be.
type Standpoint struct {
	// Head is the commit that the servers should have, and Hash its hash.
	Head Position
	Hash Hash
	// Ending is that commit's, if the home knows it.
	Ending Ending
	// Next are the names that another home's commit would have.
	Next []Position
	// Writer is the home, or for a follower the writer of Head.
	Writer Writer
	// Successor, if set, is who the home becomes by a rotation that is under way.
	Successor Writer
}

// Ending is a commit's size and signature, which covers its hash. Reading it back
// identifies a commit of any size with one small request.
type Ending struct {
	size      int64
	signature [ed25519.SignatureSize]byte
}

// Ending returns an authentic object's ending.
func (o Object) Ending() Ending {
	return Ending{size: int64(len(o.Data)), signature: [ed25519.SignatureSize]byte(o.Data[len(o.Data)-ed25519.SignatureSize:])}
}

// Testimony is what one server shows of the log.
type Testimony struct {
	HoldsHead bool
	// Ending is the head's, if it had to be read whole.
	Ending Ending

	// Commits are the others that were met. They may be the head's ancestors.
	Commits []Commit
	// Unreadable are the positions of commits that are there, and damaged.
	Unreadable []Position
	Signpost   Position

	// Claimant holds the standpoint's epoch, if the server knows. LaterClaim is whether
	// a later epoch is claimed.
	Claimant   Writer
	LaterClaim bool
}

// Testify asks one server how the log stands. It goes by names that can be foreseen.
// If the server lacks the head, or with thorough, it also goes by the listing.
func (l *Log) Testify(ctx context.Context, server int, from Standpoint, thorough bool) (Testimony, error) {
	q := questioning{Log: l, server: server}

	var group errgroup.Group
	group.Go(func() error { return q.askHead(ctx, from) })
	group.Go(func() error { return q.askClaims(ctx, from.Writer.Epoch) })
	group.Go(func() (err error) {
		// A new writer passes over junk that it cannot replace.
		for later := range uint64(maxUnreadableClaims) {
			var o Object
			if o, err = l.Copy(ctx, server, ClaimName(from.Writer.Epoch+1+later)); err == nil && from.Successor != (Writer{}) {
				if claim, _ := l.openPosition(o); claim.Writer == from.Successor {
					continue
				}
			}
			if !errors.Is(err, cloudio.ErrCorrupt) {
				break
			}
		}
		q.LaterClaim = err == nil
		return unlessBad(err)
	})
	for _, at := range from.Next {
		group.Go(func() error { return unlessBad(q.askCommit(ctx, at)) })
	}
	if err := group.Wait(); err != nil || (q.HoldsHead && !thorough) {
		return q.Testimony, err
	}

	group.Go(func() (err error) {
		q.Signpost, err = l.signpost(ctx, server)
		return unlessBad(err)
	})
	group.Go(func() error { return q.askListing(ctx, from.Head) })

	err := group.Wait()
	return q.Testimony, err
}

func unlessBad(err error) error {
	if IsBad(err) {
		return nil
	}
	return err
}

// questioning is a Testify under way.
type questioning struct {
	*Log
	server int

	mu sync.Mutex // guards Commits and Unreadable; each other field has one writer
	Testimony
}

func (q *questioning) askHead(ctx context.Context, from Standpoint) error {
	if ending := from.Ending; ending != (Ending{}) {
		var tail [ed25519.SignatureSize + 1]byte

		n, err := q.stores[q.server].Get(ctx, from.Head.Name(), ending.size-ed25519.SignatureSize, tail[:])
		if q.HoldsHead = err == nil && bytes.Equal(tail[:n], ending.signature[:]); q.HoldsHead || err != nil {
			return unlessBad(err)
		}
	}

	o, err := q.Copy(ctx, q.server, from.Head.Name())
	if err != nil {
		return unlessBad(err)
	}
	if q.HoldsHead = o.Hash() == from.Hash; q.HoldsHead {
		q.Ending = o.Ending()
		return nil
	}
	return q.add(o)
}

func (q *questioning) askClaims(ctx context.Context, epoch uint64) error {
	o, err := q.Copy(ctx, q.server, ClaimName(epoch))
	if err != nil {
		return unlessBad(err)
	}

	claim, err := q.openPosition(o)
	q.Claimant = claim.Writer
	return err
}

func (q *questioning) askCommit(ctx context.Context, at Position) error {
	o, err := q.Copy(ctx, q.server, at.Name())
	if errors.Is(err, cloudio.ErrCorrupt) && !errors.Is(err, errFormerKey) {
		q.mu.Lock()
		defer q.mu.Unlock()
		q.Unreadable = append(q.Unreadable, at)
	}
	if err != nil {
		return err
	}
	return q.add(o)
}

func (q *questioning) add(o Object) error {
	c, err := q.keys().OpenCommit(o)
	if err == nil {
		q.mu.Lock()
		defer q.mu.Unlock()
		q.Commits = append(q.Commits, c)
	}
	return err
}

// askListing reads the newest commit that the server lists of each writer.
func (q *questioning) askListing(ctx context.Context, head Position) error {
	newest := make(map[Writer][]uint64)
	err := q.stores[q.server].List(ctx, LogDir, func(o cloudio.Object) error {
		if at, ok := ParseCommitName(o.Name); ok {
			numbers := append(newest[at.Writer], at.Number)
			slices.Sort(numbers)
			newest[at.Writer] = numbers[max(len(numbers)-namesPerWriter, 0):]
		}
		if len(newest) > maxWriters {
			delete(newest, slices.MinFunc(slices.Collect(maps.Keys(newest)), Writer.Compare))
		}
		return nil
	})
	if unlessBad(err) != nil {
		return err
	}

	for writer, numbers := range newest {
		for _, number := range slices.Backward(numbers) {
			at := Position{Writer: writer, Number: number}
			if at == head {
				break
			}

			if err := q.askCommit(ctx, at); err == nil {
				break
			} else if !IsBad(err) {
				return err
			}
		}
	}
	return nil
}
