// Command simulate measures what spot checks are worth: on the product's own sampler, and with
// its idle checker against an adversary that moves from server to server:
//
//	go run ./scripts/simulate
//
// It exits with 1 if detection falls short of the formula, or if data is lost.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"time"

	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

type settings struct {
	servers, need int
	seed          uint64

	// These are for the detection rate.
	samples, trials int
	damage          float64

	// These are for the adversary.
	segments, kibibytes int
	agents              bool
	aimedPeriod         time.Duration
	spoil               float64
	epochs, rounds      int
}

func main() {
	var s settings

	flag.IntVar(&s.servers, "n", 4, "servers")
	flag.IntVar(&s.need, "k", 2, "servers needed")
	flag.IntVar(&s.samples, "samples", 460, "rows that a check samples")
	flag.Float64Var(&s.damage, "damage", 0.01, "share of the rows that is damaged, for the detection rate")
	flag.IntVar(&s.trials, "trials", 20_000, "checks, for the detection rate")
	flag.IntVar(&s.segments, "segments", 16, "segments in the archive that is attacked")
	flag.IntVar(&s.kibibytes, "kib", 1024, "size of each, in KiB")
	flag.BoolVar(&s.agents, "agents", false, "put an agent before each server")
	flag.DurationVar(&s.aimedPeriod, "aimed-period", 0, "the setting aimed_period")
	flag.Float64Var(&s.spoil, "spoil", 0.08, "share of a chunk's rows that the adversary spoils")
	flag.IntVar(&s.rounds, "rounds", 1, "rounds of the idle checker in an epoch")
	flag.IntVar(&s.epochs, "epochs", 1000, "epochs of the adversary")
	flag.Uint64Var(&s.seed, "seed", rand.Uint64(), "seed of the damage; the checker's randomness is always fresh")
	flag.Parse()

	if err := run(context.Background(), s, os.Stdout); err != nil {
		fmt.Fprintln(os.Stderr, "simulate:", err)
		os.Exit(1)
	}
}

func (s settings) params() segment.Params {
	return segment.DefaultParams(coding.FMSR, s.servers, s.need)
}

func run(ctx context.Context, s settings, out io.Writer) error {
	if err := s.params().Validate(); err != nil {
		return err
	}

	if s.kibibytes < 64 || s.kibibytes > segmentSize>>10 || s.segments < 1 || s.trials < 1 || min(s.samples, s.epochs, s.rounds) < 0 ||
		!(s.damage > 0 && s.damage <= 1) || !(s.spoil >= 0 && s.spoil < 1) {
		return errors.New("a setting is out of range; see -help")
	}

	fmt.Fprintf(out, "seed %d\n", s.seed)
	random := rand.New(rand.NewPCG(s.seed, 0))

	if err := simulateDetection(s, random, out); err != nil {
		return err
	}

	return simulateAdversary(ctx, s, random, out)
}
