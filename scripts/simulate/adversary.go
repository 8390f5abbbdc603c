package main

import (
	"context"
	cryptorand "crypto/rand"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// An adversary is Chen and Lee's mobile one, which holds n-k servers in each epoch. It knows the code and
// the layout, and no key.
//
// In one epoch it spoils scattered rows of one chunk, just enough to be likely to pass AECC. If that
// is still there in the next, it takes n-k other servers and deletes their shards of the segment.
// More damage would show sooner, and so would less of it on more servers.
type adversary struct {
	*world
	random *rand.Rand

	// planted is the shard with the damage, on the first server.
	planted          string
	attacks, strikes int
}

func simulateAdversary(ctx context.Context, s settings, random *rand.Rand, out io.Writer) error {
	w := &world{settings: s}
	defer w.close()
	if err := w.open(ctx); err != nil {
		return err
	}

	fmt.Fprintf(out, "adversary: (%d,%d), %d files of %d KiB, agents %v, aimed_period %v\n", s.servers, s.need, s.segments, s.kibibytes, s.agents, s.aimedPeriod)
	a := &adversary{world: w, random: random}

	for epoch := 1; epoch <= s.epochs; epoch++ {
		err := a.attack(ctx)
		if err == nil {
			err = w.idle(ctx)
		}
		if err != nil {
			return fmt.Errorf("epoch %d, after %d attacks: %w", epoch, a.attacks, err)
		}
	}

	if _, err := w.archive.Check(ctx, archive.CheckOptions{Full: true, Repair: true}); err != nil {
		return fmt.Errorf("after the last epoch: %w", err)
	}

	fmt.Fprintf(out, "  %d epochs, %d attacks, of which %d outlasted an epoch; nothing lost\n", s.epochs, a.attacks, a.strikes)
	return nil
}

func (a *adversary) attack(ctx context.Context) error {
	// A repair gives a shard another name.
	if _, err := os.Stat(a.planted); err == nil {
		return a.strike(ctx)
	}
	return a.plant()
}

// plant picks the segment that the sweep has read last, since its next turn is furthest away.
func (a *adversary) plant() error {
	shards, _ := filepath.Glob(filepath.Join(a.dirs[0], segment.Dir, "*", "*"))
	if len(shards) == 0 {
		return errors.New("the first server has no shards")
	}

	a.planted = shards[max(0, slices.IndexFunc(shards, func(name string) bool { return idOf(name) == a.lastSwept() }))]
	shard, err := os.ReadFile(a.planted)
	if err != nil {
		return err
	}

	// The last chunk ends with the shard.
	rows := len(shard) / integrity.SealedSize / (a.servers - a.need)
	for _, row := range a.random.Perm(rows)[:int(a.spoil*float64(rows))+1] {
		cryptorand.Read(shard[len(shard)-(rows-row)*integrity.SealedSize:][:integrity.SealedSize])
	}

	a.attacks++
	return os.WriteFile(a.planted, shard, 0o600)
}

// strike fails with archive.ErrLost if it has won. Otherwise the owner has repaired everything.
func (a *adversary) strike(ctx context.Context) error {
	a.strikes++

	for _, dir := range a.dirs[a.need:] {
		shards, _ := filepath.Glob(filepath.Join(dir, segment.Dir, "*", idOf(a.planted)+"*"))
		for _, shard := range shards {
			if err := os.Remove(shard); err != nil {
				return err
			}
		}
	}

	_, err := a.archive.Check(ctx, archive.CheckOptions{Repair: true, Full: true})
	return err
}

func idOf(shard string) string { return filepath.Base(shard)[:2*len(segment.ID{})] }
