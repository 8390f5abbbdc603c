package main

import (
	"bytes"
	"context"
	cryptorand "crypto/rand"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// A world is one segment under Chen and Lee's mobile adversary. In each epoch it
// damages up to n-k servers; then the owner checks, and repairs those named.
//
// The adversary always attacks the same rows, so that damage which goes unnoticed
// creeps across the servers. How many it destroys is log-uniform, from one to all.
type world struct {
	settings

	random  *rand.Rand
	stores  []*memoryStore
	cluster *segment.Cluster
	record  segment.Record
	data    []byte

	// targets has the rows in the order of attack.
	targets []int
	damaged segment.ServerSet

	attacks, repairs int
	// rescues counts the epochs in which only AECC held some rows.
	rescues int
}

func simulateAdversary(ctx context.Context, s settings, random *rand.Rand, out io.Writer) error {
	w, err := newWorld(ctx, s, random)
	if err != nil {
		return err
	}

	fmt.Fprintf(out, "adversary: (%d,%d), %d MiB, %d of %d rows checked an epoch\n", s.servers, s.need, s.mebibytes, s.samples, w.record.Rows())

	for epoch := 1; epoch <= s.epochs; epoch++ {
		w.attack()

		if err := w.defend(ctx); err != nil {
			return fmt.Errorf("epoch %d: %w", epoch, err)
		}
	}

	if err := w.verify(ctx); err != nil {
		return err
	}

	fmt.Fprintf(out, "  %d epochs, %d attacks on a shard, %d shards rebuilt, %d epochs with rows that only AECC held; nothing lost\n",
		s.epochs, w.attacks, w.repairs, w.rescues)

	return nil
}

func newWorld(ctx context.Context, s settings, random *rand.Rand) (w *world, err error) {
	w = &world{settings: s, random: random, data: make([]byte, s.mebibytes<<20)}
	cryptorand.Read(w.data)

	stores := make([]cloudio.Store, s.servers)
	for server := range stores {
		w.stores = append(w.stores, new(memoryStore))
		stores[server] = w.stores[server]
	}

	w.cluster = segment.NewCluster(integrity.NewMasterKey().Audit(), stores)

	if w.record, err = w.cluster.Upload(ctx, segment.NewID(), s.params(), w.data); err != nil {
		return nil, err
	}

	w.targets = random.Perm(w.record.Rows())

	return w, nil
}

func (w *world) attack() {
	rows := w.record.Rows()
	destroyed := w.targets[:int(math.Round(math.Pow(float64(rows), w.random.Float64())))]

	for _, server := range w.random.Perm(w.servers)[:1+w.random.IntN(w.servers-w.need)] {
		w.stores[server].alter(func(shard []byte) {
			// The chunks lie one after the other, up to the end of the shard.
			for end := len(shard); end >= rows*integrity.SealedSize; end -= rows * integrity.SealedSize {
				for _, row := range destroyed {
					cryptorand.Read(shard[end-(rows-row)*integrity.SealedSize:][:integrity.SealedSize])
				}
			}
		})

		w.damaged = w.damaged.With(server)
		w.attacks++
	}

	if w.damaged.Len() > w.servers-w.need {
		w.rescues++
	}
}

func (w *world) defend(ctx context.Context) error {
	rows := int64(w.record.Rows())

	var sample []segment.Range
	for _, row := range segment.NewSampler(rows, int64(w.samples)).Take(rows) {
		sample = append(sample, segment.Range{Start: int(row), End: int(row) + 1})
	}

	report, err := w.cluster.Check(ctx, w.record, sample, nil)

	// A repair may meet more damage on its way.
	for err == nil && report.Corrupt != 0 {
		bad := report.Corrupt
		w.damaged &^= bad
		w.repairs += bad.Len()
		w.record, report, err = w.cluster.Repair(ctx, w.record, bad)
	}

	return err
}

func (w *world) verify(ctx context.Context) error {
	read := make([]byte, len(w.data))
	if _, err := w.cluster.Read(ctx, w.record, 0, read); err != nil {
		return fmt.Errorf("after the last epoch: %w", err)
	}

	if !bytes.Equal(read, w.data) {
		return errors.New("the segment was read with wrong bytes")
	}

	return nil
}
