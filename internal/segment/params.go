package segment

import (
	"fmt"
	"math/bits"

	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/base/coarse"
)

const (
	// MaxSize is the most bytes in a segment.
	MaxSize = 128 << 20
	// MaxTokens is the most tokens that one party holds for a segment.
	MaxTokens = 255

	minPermutationBlock = 16
)

// Params says how a segment is coded and protected.
type Params struct {
	Code coding.Kind
	// Any Need (k) of the Servers (n) give the segment back.
	Servers, Need int
	// AECC extends AECCData (k') fragments of each chunk to AECCTotal (n').
	AECCTotal, AECCData int
	// PermutationBlock is how many bytes AECC's permutations move together.
	PermutationBlock int
	// Tokens is how many tokens the owner gets, and the auditor as many.
	Tokens int
}

// DefaultParams has Chen and Lee's settings for AECC.
func DefaultParams(code coding.Kind, servers, need int) Params {
	return Params{Code: code, Servers: servers, Need: need, AECCTotal: 110, AECCData: 100, PermutationBlock: 256, Tokens: 4}
}

// Validate says in one line what is wrong with impossible settings.
func (p Params) Validate() error {
	if err := p.shape().Validate(); err != nil {
		return err
	}

	block := p.PermutationBlock

	switch {
	case p.AECCData < 1 || p.AECCTotal <= p.AECCData || p.AECCTotal > min(2*p.AECCData, coding.MaxStripe):
		return fmt.Errorf("AECC (%d,%d) is impossible: the total must exceed the data, and be at most twice that and at most %d",
			p.AECCTotal, p.AECCData, coding.MaxStripe)
	case block < minPermutationBlock || block > integrity.BlockSize || bits.OnesCount(uint(block)) != 1:
		return fmt.Errorf("the permutation block must be a power of two from %d to %d bytes, not %d",
			minPermutationBlock, integrity.BlockSize, block)
	case p.Tokens < 0 || p.Tokens > MaxTokens:
		return fmt.Errorf("a segment takes 0 to %d tokens, not %d", MaxTokens, p.Tokens)
	}

	return nil
}

// RowSize returns the segment bytes in one row: a block of each native chunk.
func (p Params) RowSize() int {
	return p.shape().Natives() * integrity.BlockSize
}

// Padded returns the size to which a writer pads a segment. The exact size would tell an auditor
// where a blob was cut.
func (p Params) Padded(size int) int {
	return max(size, min(int(coarse.Size(int64(size), int64(p.RowSize()))), MaxSize))
}

func (p Params) shape() coding.Shape {
	return coding.Shape{Kind: p.Code, Servers: p.Servers, Need: p.Need}
}

// dataRows returns the rows that hold size bytes. An empty segment has one.
func (p Params) dataRows(size int) int {
	return max(1, (size+p.RowSize()-1)/p.RowSize())
}
