// Command simulate measures what spot checks are worth, on the product's own
// sampler, checks, AECC and repair, with servers in memory:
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

	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

type settings struct {
	servers, need int
	mebibytes     int
	samples       int
	damage        float64
	trials        int
	epochs        int
	seed          uint64
}

func main() {
	var s settings

	flag.IntVar(&s.servers, "n", 4, "servers")
	flag.IntVar(&s.need, "k", 2, "servers needed")
	flag.IntVar(&s.mebibytes, "mib", 32, "size of the segment, in MiB")
	flag.IntVar(&s.samples, "samples", 460, "rows that a check samples")
	flag.Float64Var(&s.damage, "damage", 0.01, "share of the rows that is damaged, for the detection rate")
	flag.IntVar(&s.trials, "trials", 20_000, "checks, for the detection rate")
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

	if s.mebibytes < 1 || s.mebibytes > segment.MaxSize>>20 || s.samples < 0 || s.trials < 1 || s.epochs < 0 || !(s.damage > 0 && s.damage <= 1) {
		return errors.New("a setting is out of range; see -help")
	}

	fmt.Fprintf(out, "seed %d\n", s.seed)
	random := rand.New(rand.NewPCG(s.seed, 0))

	if err := simulateDetection(s, random, out); err != nil {
		return err
	}

	return simulateAdversary(ctx, s, random, out)
}
