package catalog

import (
	"context"
	"fmt"

	"github.com/fmsrfs/fmsrfs/internal/base/progress"
)

// Reading ahead hides latency. It is bounded, since each object may be large.
const (
	commitsAhead = 8
	partsAhead   = 2
)

// Follower receives commits in order.
type Follower interface {
	Apply(c Commit) error
}

// Table receives a whole catalog: a checkpoint's rows, and then commits.
type Table interface {
	Load(versions []Version) error
	Follower
}

// Continues reports whether an earlier head is known to be an ancestor of this one.
func (h Head) Continues(earlier Head) bool {
	at, known := h.PositionOf(earlier.Number)
	return known && at == earlier.Position()
}

// Rebuild fills an empty table from the checkpoint and the commits after it. It
// goes on past objects of which no good copy is left, and returns their names. After
// ErrForked, call Untangle and start again.
func (l *Log) Rebuild(ctx context.Context, head Commit, table Table) (lost []string, err error) {
	skip := func(name string, err error) error {
		if IsBad(err) {
			lost = append(lost, name)
			return nil
		}
		return err
	}

	checkpoint := head.Checkpoint
	parts := checkpoint.PublicParts
	if l.keys().IsOwner() {
		parts = checkpoint.Parts
	}

	err = inOrder(ctx, "checkpoint", parts, partsAhead,
		func(ctx context.Context, part int) ([]Version, error) {
			return l.readPart(ctx, checkpoint.PartName(part))
		},
		func(part int, versions []Version, err error) error {
			if err != nil {
				return skip(checkpoint.PartName(part), err)
			}
			return table.Load(versions)
		})
	if err != nil {
		return nil, err
	}

	// The head may be from a place that it has itself retired, and which is asked no more.
	read := func(ctx context.Context, at Position) (Commit, error) {
		if at == head.Position() {
			return head, nil
		}
		return l.Commit(ctx, at)
	}

	err = replay(ctx, Head{Header: Header{Point: Point{Number: checkpoint.Number}}}, head.Head, table, read, skip)
	return lost, err
}

// Advance applies the commits after from, up to head, which must continue it.
func (l *Log) Advance(ctx context.Context, from, head Head, table Follower) error {
	return replay(ctx, from, head, table, l.Commit, func(_ string, err error) error { return err })
}

func replay(ctx context.Context, from, head Head, table Follower,
	read func(context.Context, Position) (Commit, error), skip func(name string, err error) error,
) error {
	position := func(i int) Position {
		at, _ := head.PositionOf(from.Number + 1 + uint64(i))
		return at
	}
	parent := from.Hash // zero where it is not known

	return inOrder(ctx, "commits", int(head.Number-from.Number), commitsAhead,
		func(ctx context.Context, i int) (Commit, error) { return read(ctx, position(i)) },
		func(i int, c Commit, err error) error {
			if err != nil {
				parent = Hash{}
				return skip(position(i).Name(), err)
			}
			if (parent != (Hash{}) && c.Parent != parent) || (c.Number == head.Number && c.Hash != head.Hash) {
				return fmt.Errorf("%s: %w", c.Object.Name, ErrForked)
			}

			parent = c.Hash
			return table.Apply(c)
		})
}

// inOrder reads items concurrently and uses them in order.
func inOrder[T any](ctx context.Context, stage string, total, ahead int,
	read func(context.Context, int) (T, error), use func(int, T, error) error,
) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	type result struct {
		item T
		err  error
	}
	var queue []chan result

	for i := range total {
		for next := i + len(queue); next < total && len(queue) < ahead; next++ {
			done := make(chan result, 1)
			queue = append(queue, done)
			go func() {
				item, err := read(ctx, next)
				done <- result{item, err}
			}()
		}

		r := <-queue[0]
		queue = queue[1:]
		if err := use(i, r.item, r.err); err != nil {
			return err
		}
		progress.Report(ctx, progress.Update{Stage: stage, Done: int64(i + 1), Total: int64(total)})
	}
	return nil
}
