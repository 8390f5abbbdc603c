// Package oldcpu makes GODEBUG=cpu.avx512f=off hide AVX-512 and GFNI from the coding and hashing libraries too.
// They look when they are initialised. Go does that in the order of import paths, so this package comes first.
package oldcpu

import (
	"os"
	"strings"

	"github.com/klauspost/cpuid/v2"
)

func init() {
	if strings.Contains(os.Getenv("GODEBUG"), "cpu.avx512f=off") {
		cpuid.CPU.Disable(cpuid.GFNI, cpuid.AVX512F, cpuid.AVX512BW, cpuid.AVX512DQ, cpuid.AVX512VL)
	}
}
