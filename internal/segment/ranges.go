package segment

import "slices"

// Range is a half-open range of rows or bytes.
type Range struct{ Start, End int }

func (r Range) length() int {
	return r.End - r.Start
}

func overlaps(ranges []Range, other Range) bool {
	return slices.ContainsFunc(ranges, func(r Range) bool { return r.Start < other.End && other.Start < r.End })
}

// appendRange adds a later range, merging it with the last if they touch.
func appendRange(ranges []Range, next Range) []Range {
	if last := len(ranges) - 1; last >= 0 && ranges[last].End == next.Start {
		ranges[last].End = next.End
		return ranges
	}

	return append(ranges, next)
}

// united returns what is in either of two lists, in order.
func united(a, b []Range) (all []Range) {
	for _, r := range slices.SortedFunc(slices.Values(slices.Concat(a, b)), func(x, y Range) int { return x.Start - y.Start }) {
		if last := len(all) - 1; last >= 0 && r.Start <= all[last].End {
			all[last].End = max(all[last].End, r.End)
		} else {
			all = append(all, r)
		}
	}

	return all
}

// without returns what is in some ranges and not in the holes. Both are in order.
func without(ranges, holes []Range) (rest []Range) {
	for _, r := range ranges {
		for _, hole := range holes {
			if hole.Start >= r.End || hole.End <= r.Start {
				continue
			}
			if hole.Start > r.Start {
				rest = append(rest, Range{r.Start, hole.Start})
			}
			r.Start = hole.End
		}

		if r.Start < r.End {
			rest = append(rest, r)
		}
	}

	return rest
}
