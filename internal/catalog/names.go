package catalog

import (
	"strconv"
	"strings"
)

// IsSignedName reports whether some object of a catalog could have a name.
func IsSignedName(name string) bool {
	_, isKey := ParseKeyName(name)
	_, isClaim := parseClaimName(name)
	_, isCommit := ParseCommitName(name)
	_, isPart := ParsePartName(name)

	return isKey || isClaim || isCommit || isPart || name == SignpostName || name == DescriptorName
}

func parseClaimName(name string) (epoch uint64, ok bool) {
	epoch, err := strconv.ParseUint(strings.TrimPrefix(name, ClaimDir), 16, 64)
	return epoch, err == nil && ClaimName(epoch) == name
}

// Expects reports whether a name is one that the head's line has used. A wrong copy of such
// an object is damage, or a leftover.
func (c Comparison) Expects(name string) bool {
	if epoch, ok := parseClaimName(name); ok {
		return 1 <= epoch && epoch <= c.Epoch
	}
	if at, ok := ParseCommitName(name); ok {
		own, known := c.Head.PositionOf(at.Number)
		return (known && own == at) || at.Number <= c.Head.Checkpoint.Number
	}
	if of, ok := ParsePartName(name); ok {
		return of.Number <= c.Head.Checkpoint.Number
	}
	return name == SignpostName || name == DescriptorName
}
