package coarse

import "testing"

func TestSizesAreFewAndCloseAbove(t *testing.T) {
	const unit = 16 << 10
	seen := make(map[int64]bool)

	for size := int64(16 << 20); size < 32<<20; size += 4099 {
		rounded := Size(size, unit)
		if seen[rounded] = true; rounded < size || rounded > size+size/64 || rounded%unit != 0 {
			t.Fatalf("%d became %d", size, rounded)
		}
	}
	if len(seen) > 65 || Size(0, unit) != 0 || Size(1, unit) != unit {
		t.Errorf("%d sizes in one octave; 0 is %d, and 1 is %d", len(seen), Size(0, unit), Size(1, unit))
	}
}
