// Package units reads sizes, rates, durations, shares, dates and paths as people
// type them, and prints them as people read them. What could mean two things is
// refused with the reason. It knows nothing of flags or files.
package units

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"golang.org/x/text/unicode/norm"
)

var (
	quantityPattern = regexp.MustCompile(`^\+?([0-9][0-9_]*(?:\.[0-9]*)?|\.[0-9]+) *([^0-9. ,]*) *`)
	commaInNumber   = regexp.MustCompile(`[0-9],[0-9]`)
)

// quantity is a number and the unit that follows it, which may be empty.
type quantity struct {
	number float64
	unit   string
}

// tidy turns no-break spaces and full-width digits into plain ones, and trims.
func tidy(text string) string {
	return strings.TrimSpace(norm.NFKC.String(text))
}

// quantities splits text such as "1h 30m". The hint shows what is expected.
func quantities(text, hint string) ([]quantity, error) {
	rest := tidy(text)

	switch {
	case commaInNumber.MatchString(rest):
		return nil, fmt.Errorf("%q is ambiguous: a comma can mark decimals or thousands; write 1.5 or 1500", text)
	case strings.HasPrefix(rest, "-"):
		return nil, fmt.Errorf("%q is negative; write %s", text, hint)
	}

	var parts []quantity

	for rest != "" || parts == nil {
		match := quantityPattern.FindStringSubmatch(rest)
		if match == nil {
			return nil, fmt.Errorf("cannot read %q; write %s", text, hint)
		}

		number, err := strconv.ParseFloat(strings.ReplaceAll(match[1], "_", ""), 64)
		if err != nil {
			return nil, fmt.Errorf("%q is too large; write %s", text, hint)
		}

		parts = append(parts, quantity{number: number, unit: match[2]})
		rest = rest[len(match[0]):]
	}

	return parts, nil
}

// oneQuantity reads text that holds exactly one number.
func oneQuantity(text, hint string) (quantity, error) {
	parts, err := quantities(text, hint)
	if err != nil {
		return quantity{}, err
	}
	if len(parts) != 1 {
		return quantity{}, fmt.Errorf("cannot read %q; write %s", text, hint)
	}

	return parts[0], nil
}

// Count returns a number with its noun, as in "1 file" and "2 files".
func Count[N int | int64](n N, noun string) string {
	if n == 1 {
		return "1 " + noun
	}

	return fmt.Sprintf("%d %ss", n, noun)
}

// Numbered names things by their numbers, as in "servers 1, 2 and 4".
func Numbered(noun string, numbers []int) string {
	if len(numbers) != 1 {
		noun += "s"
	}

	return noun + " " + Numbers(numbers)
}

// Numbers lists numbers as in "1, 2 and 4".
func Numbers(numbers []int) string {
	text := ""

	for i, number := range numbers {
		switch i {
		case 0:
		case len(numbers) - 1:
			text += " and "
		default:
			text += ", "
		}
		text += strconv.Itoa(number)
	}

	return text
}
