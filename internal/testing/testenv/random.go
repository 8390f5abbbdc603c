package testenv

import (
	"encoding/binary"
	"math/rand/v2"
	"os"
	"strconv"
	"testing"
)

const seedVariable = "FMSRFS_TEST_SEED"

// Seed returns a fresh seed, or that in $FMSRFS_TEST_SEED, and logs it.
func Seed(t testing.TB) uint64 {
	t.Helper()

	seed := rand.Uint64()
	if text := os.Getenv(seedVariable); text != "" {
		var err error
		if seed, err = strconv.ParseUint(text, 10, 64); err != nil {
			t.Fatalf("%s: %v", seedVariable, err)
		}
	}
	t.Logf("repeat with %s=%d", seedVariable, seed)

	return seed
}

// Bytes returns n incompressible bytes that depend on the seed alone.
func Bytes(seed uint64, n int) []byte {
	var key [32]byte
	binary.LittleEndian.PutUint64(key[:], seed)

	data := make([]byte, n)
	_, _ = rand.NewChaCha8(key).Read(data) // never fails

	return data
}
