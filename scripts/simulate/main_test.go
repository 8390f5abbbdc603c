package main

import (
	"errors"
	"io"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

func small(t *testing.T) settings {
	return settings{
		servers: 4, need: 2, samples: 60, damage: 0.01, trials: 1000,
		segments: 3, kibibytes: 512, spoil: 0.2, epochs: 6, rounds: 1, seed: testenv.Seed(t),
	}
}

func TestNothingIsLostWhileTheCheckerRuns(t *testing.T) {
	withAgents, aimed := small(t), small(t)
	withAgents.agents, aimed.aimedPeriod = true, time.Hour

	for _, s := range []settings{withAgents, aimed} {
		var out strings.Builder
		if err := run(t.Context(), s, &out); err != nil || !strings.Contains(out.String(), "6 attacks, of which 0 outlasted") {
			t.Errorf("got %v after:\n%s", err, out.String())
		}
	}
}

func TestTheAdversaryWinsWithoutChecks(t *testing.T) {
	s := small(t)
	s.rounds, s.spoil = 0, 0.5

	if err := simulateAdversary(t.Context(), s, rand.New(rand.NewPCG(s.seed, 0)), io.Discard); !errors.Is(err, archive.ErrLost) {
		t.Errorf("got %v", err)
	}
}
