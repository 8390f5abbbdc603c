package segment

import (
	cryptorand "crypto/rand"
	"math"
	"math/rand/v2"
	"slices"
)

// exactSamples is the count up to which the detection probability is a product
// of one factor a sample.
const exactSamples = 1 << 20

// newRandom returns a cryptographic generator with a fresh seed.
func newRandom() *rand.Rand {
	var seed [32]byte
	cryptorand.Read(seed[:])

	return rand.New(rand.NewChaCha8(seed))
}

// Sampler draws distinct positions uniformly, in order and in bounded memory. It is Knuth's
// selection sampling, at a few nanoseconds a position, unless few are wanted of very many.
type Sampler struct {
	random *rand.Rand
	// wanted more positions are to be drawn from the left that remain.
	left, wanted int64
	// ahead, if it is not nil, has them already: for each, how many are left when it is next.
	ahead []int64
}

// NewSampler draws count of total positions, with randomness that no server can
// predict. A count above the total draws them all.
func NewSampler(total, count int64) *Sampler {
	const mostAhead, sparse = 1 << 16, 64

	s := &Sampler{random: newRandom(), left: total, wanted: min(count, total)}

	for count <= min(mostAhead, total/sparse) && int64(len(s.ahead)) < count {
		for int64(len(s.ahead)) < count {
			s.ahead = append(s.ahead, 1+s.random.Int64N(total))
		}

		slices.Sort(s.ahead)
		s.ahead = slices.Compact(s.ahead)
	}

	return s
}

// Take returns the chosen offsets within the next n positions, in order.
func (s *Sampler) Take(n int64) []int64 {
	var chosen []int64

	if s.ahead != nil {
		for ; s.wanted > 0 && s.left-s.ahead[s.wanted-1] < n; s.wanted-- {
			chosen = append(chosen, s.left-s.ahead[s.wanted-1])
		}

		s.left -= n

		return chosen
	}

	for offset := int64(0); offset < n && s.wanted > 0; offset++ {
		if s.random.Int64N(s.left) < s.wanted {
			chosen = append(chosen, offset)
			s.wanted--
		}

		s.left--
	}

	return chosen
}

// DetectionProbability returns the chance that count distinct samples of total
// positions meet damage in that share of them, rounded up to a whole position.
func DetectionProbability(total, count int64, damage float64) float64 {
	return HitChance(total, count, Damaged(total, damage))
}

// Damaged returns a share of some positions, rounded up.
func Damaged(total int64, share float64) int64 {
	const rounding = 1e-9 // 7% of 100 is 7, not a little more

	if share <= 0 {
		return 0
	}

	return int64(max(1, math.Ceil(share*float64(total)-rounding)))
}

// HitChance returns the chance that count distinct samples of total positions meet one of some damaged ones.
func HitChance(total, count, damaged int64) float64 {
	if total <= 0 || count <= 0 || damaged <= 0 {
		return 0
	}

	if count > total-damaged {
		return 1
	}

	// The chance of a miss is symmetric in the two counts.
	few, many := float64(min(count, damaged)), float64(max(count, damaged))
	if few > exactSamples {
		return -math.Expm1(few * math.Log1p(-many/float64(total)))
	}

	logMiss := 0.0
	for i := range int64(few) {
		logMiss += math.Log1p(-many / float64(total-i))
	}

	return -math.Expm1(logMiss)
}

// SamplesFor returns how many samples find that share of damage with that
// confidence, whatever the total. Certainty takes math.MaxInt64: all of them.
func SamplesFor(confidence, damage float64) int64 {
	switch {
	case confidence <= 0:
		return 0
	case damage >= 1:
		return 1
	case confidence >= 1 || damage <= 0:
		return math.MaxInt64
	}

	samples := math.Ceil(math.Log1p(-confidence) / math.Log1p(-damage))
	if samples >= math.MaxInt64 {
		return math.MaxInt64
	}

	return int64(samples)
}
