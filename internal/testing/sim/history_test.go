package sim

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
)

// setup is what a history holds fixed.
type setup struct {
	Servers, Need int
	Code          string
	// Listed, if set, makes the engine work as in a large archive: sync lists only a sample of the shards,
	// a check goes by listings, and gc gathers segments and keeps its marks in a file.
	Listed int
	// Plain servers cannot create an object exclusively.
	Plain bool
	// Buckets keep versions, are reached through the real retries, and lock for so many minutes.
	Buckets bool
	Lock    int
	// Width, if set, is less than Servers.
	Width int
}

// step is one thing that happens. Its numbers choose among whatever exists at that
// moment, so any steps can be cut from a history.
type step struct {
	Op string
	// Home 0 is the one that the user takes for the writer.
	Home    int
	A, B, C int
}

type history struct {
	setup setup
	steps []step
}

// operation is a kind of step.
type operation struct {
	name   string
	weight int
	run    func(*world, *machine, step)
}

func operations() []operation {
	return slices.Concat(work(), backups(), commands(), accidents(), inBuckets())
}

// generate draws from the named operations, or from all.
func generate(seed uint64, length int, only []string) history {
	random := rand.New(rand.NewPCG(seed, 0))

	shapes := [][2]int{{4, 2}, {4, 2}, {2, 1}, {3, 1}, {4, 1}, {3, 2}, {4, 3}, {5, 2}, {6, 2}, {5, 3}}
	shape := shapes[random.IntN(len(shapes))]
	h := history{setup: setup{Servers: shape[0], Need: shape[1], Code: "fmsr", Plain: random.IntN(4) == 0}}
	if random.IntN(3) == 0 {
		h.setup.Code = "rs"
	}
	if random.IntN(6) == 0 {
		h.setup.Listed = 2
	}

	if kind := rand.New(rand.NewPCG(seed, 1)).IntN(12); kind < 3 || slices.Contains(only, "theft") {
		h.setup.Buckets, h.setup.Lock = true, 60*min(kind%3, 1)
	}

	// Each history has a mix of its own. With most kinds left out, the rest meet far more often.
	var urn []string
	ops := operations()
	if !h.setup.Buckets {
		ops = ops[:len(ops)-len(inBuckets())]
	}
	for _, op := range ops {
		weight := op.weight * random.IntN(3)

		switch {
		case len(only) > 0 && !slices.Contains(only, op.name):
			continue
		case len(only) > 0 || op.name == "write" || op.name == "sync":
			weight += op.weight
		case random.IntN(3) == 0:
			continue
		}
		urn = append(urn, slices.Repeat([]string{op.name}, weight)...)
	}

	for range length {
		s := step{Op: urn[random.IntN(len(urn))], A: random.IntN(60), B: random.IntN(60), C: random.IntN(60)}
		if random.IntN(4) == 0 {
			s.Home = 1 + random.IntN(maxHomes-1)
		}
		h.steps = append(h.steps, s)
	}

	// A tenth of the histories has knots among its steps.
	if tie := rand.New(rand.NewPCG(seed, 2)); len(only) == 0 && tie.IntN(10) == 0 {
		for i := range h.steps {
			if choice := tie.IntN(4 * len(knots())); choice < len(knots()) {
				h.steps[i].Op = knots()[choice].name
			}
		}
	}

	// So has a third changes of the servers, the layout and the key.
	if mix := rand.New(rand.NewPCG(seed, 3)); len(only) == 0 && (mix.IntN(3) == 0 || *changing) {
		h.addChanges(mix)
	}
	return h
}

func (h *history) addChanges(random *rand.Rand) {
	if more := random.IntN(4) - 1; more > 0 {
		h.setup.Width, h.setup.Servers = h.setup.Servers, min(h.setup.Servers+more, maxSimulated)
	}

	urn := []string{"server-add"}
	for _, op := range changes() {
		urn = append(urn, slices.Repeat([]string{op.name}, op.weight*random.IntN(3))...)
	}

	for i, share := 0, 4+random.IntN(6); i < len(h.steps); i++ {
		if random.IntN(share) == 0 {
			h.steps[i].Op = urn[random.IntN(len(urn))]
		}
	}
}

const (
	setupFormat  = "servers %d need %d code %s listed %d plain %t"
	bucketFormat = "buckets lock %d"
	widthFormat  = "width %d"
	stepFormat   = "%s %d %d %d %d"
)

func (s step) String() string { return fmt.Sprintf(stepFormat, s.Op, s.Home, s.A, s.B, s.C) }

// String returns the form in which testdata keeps histories.
func (h history) String() string {
	text := fmt.Sprintf(setupFormat+"\n", h.setup.Servers, h.setup.Need, h.setup.Code, h.setup.Listed, h.setup.Plain)
	if h.setup.Buckets {
		text += fmt.Sprintf(bucketFormat+"\n", h.setup.Lock)
	}
	if h.setup.Width > 0 {
		text += fmt.Sprintf(widthFormat+"\n", h.setup.Width)
	}
	for _, s := range h.steps {
		text += s.String() + "\n"
	}
	return text
}

func parse(text string) (h history, err error) {
	for line := range strings.Lines(text) {
		var s step

		switch u := &h.setup; {
		case strings.HasPrefix(line, "#") || strings.TrimSpace(line) == "":
		case u.Servers == 0:
			_, err = fmt.Sscanf(line, setupFormat, &u.Servers, &u.Need, &u.Code, &u.Listed, &u.Plain)
		case strings.HasPrefix(line, "buckets "):
			u.Buckets = true
			_, err = fmt.Sscanf(line, bucketFormat, &u.Lock)
		case strings.HasPrefix(line, "width "):
			_, err = fmt.Sscanf(line, widthFormat, &u.Width)
		default:
			_, err = fmt.Sscanf(line, stepFormat, &s.Op, &s.Home, &s.A, &s.B, &s.C)
			h.steps = append(h.steps, s)
		}
		if err != nil {
			return h, fmt.Errorf("%q: %w", line, err)
		}
	}
	return h, nil
}

// shrink cuts steps for as long as the same promise is broken. The engine's own
// randomness is not seeded, so each candidate gets a few tries.
func shrink(h history, broken *violation, run func(history) *violation) (history, *violation) {
	const tries = 2

	h.steps = h.steps[:min(broken.step+1, len(h.steps))]
	for size := max(len(h.steps)/2, 1); size > 0; {
		before := len(h.steps)

		for end := len(h.steps); end > 0; end -= size {
			shorter := history{h.setup, slices.Delete(slices.Clone(h.steps), max(end-size, 0), end)}
			for range tries {
				if v := run(shorter); v != nil && v.promise == broken.promise {
					h, broken = shorter, v
					break
				}
			}
		}

		if size > 1 || len(h.steps) == before {
			size /= 2
		}
	}
	return h, broken
}
