package main

import (
	"errors"
	"io"
	"strings"
	"testing"

	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

func small(t *testing.T) settings {
	return settings{servers: 4, need: 2, mebibytes: 1, samples: 60, damage: 0.01, trials: 1000, epochs: 60, seed: testenv.Seed(t)}
}

func TestNothingIsLostWhileTheCheckerRuns(t *testing.T) {
	var out strings.Builder

	if err := run(t.Context(), small(t), &out); err != nil || !strings.Contains(out.String(), "nothing lost") {
		t.Errorf("got %v after:\n%s", err, out.String())
	}
}

func TestTheAdversaryWinsWithoutChecks(t *testing.T) {
	s := small(t)
	s.samples = 0

	if err := run(t.Context(), s, io.Discard); !errors.Is(err, segment.ErrLost) {
		t.Errorf("got %v", err)
	}
}
