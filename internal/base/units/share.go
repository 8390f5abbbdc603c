package units

import (
	"fmt"
	"math"
	"strconv"
)

const shareHint = "a share such as 1% or 0.01"

// ParseShare reads a percentage, or a fraction below 1, as a number from 0 to 1.
func ParseShare(text string) (float64, error) {
	q, err := oneQuantity(text, shareHint)
	if err != nil {
		return 0, err
	}

	switch {
	case q.unit != "" && q.unit != "%":
		return 0, fmt.Errorf("%q has the unknown unit %q; write %s", text, q.unit, shareHint)
	case q.number > 100:
		return 0, fmt.Errorf("%q is more than 100%%; write %s", text, shareHint)
	case q.unit == "%":
		return q.number / 100, nil
	case q.number >= 1:
		return 0, fmt.Errorf("%q is ambiguous: it can be a percentage or a fraction; write %g%%, or a fraction below 1",
			text, q.number)
	default:
		return q.number, nil
	}
}

// ExactShare spells a share as a percentage, to twelve decimals.
func ExactShare(share float64) string {
	const precision = 1e12

	return strconv.FormatFloat(math.Round(share*100*precision)/precision, 'f', -1, 64) + "%"
}

// FormatShare rounds a share down for reading, so only certainty shows as 100%.
func FormatShare(share float64) string {
	const steps, floatNoise = 1e4, 1e-9

	rounded := math.Floor(share*steps+floatNoise) / steps
	if share < 1 {
		rounded = min(rounded, 1-1/steps)
	}

	return ExactShare(rounded)
}
