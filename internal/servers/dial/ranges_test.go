package dial_test

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/ranged"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

func holding(t *testing.T, url string, data []byte) *dial.Connection {
	c, err := dial.Open(url, dial.Options{})
	if err == nil {
		t.Cleanup(func() { _ = c.Close() })
		err = c.Create(t.Context())
	}
	if err == nil {
		err = c.Put(t.Context(), "object", data)
	}
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func TestSwiftGivesSeveralRangesInOneRequest(t *testing.T) {
	data := testenv.Bytes(1, 1<<20)
	c := holding(t, testenv.SwiftURL(t), data)

	var (
		ranges []ranged.Range
		want   []byte
	)
	for i := range ranged.Max {
		ranges = append(ranges, ranged.Range{Offset: int64(i) * 20_000, Length: 4112 + i})
		want = append(want, data[i*20_000:][:4112+i]...)
	}

	before, got := c.Meter.Usage(), make([]byte, len(want))
	err := c.GetRanges(t.Context(), "object", ranges, got)
	if after := c.Meter.Usage(); err != nil || !bytes.Equal(got, want) || after.Requests != before.Requests+1 || after.BytesRead != int64(len(want)) {
		t.Errorf("got %v, with %+v after %+v", err, after, before)
	}

	beyond := append(slices.Clone(ranges[:2]), ranged.Range{Offset: 1<<20 - 5, Length: 10})
	if err := c.GetRanges(t.Context(), "object", beyond, got[:2*4112+11]); !errors.Is(err, errors.ErrUnsupported) {
		t.Errorf("a range beyond the end gave %v", err)
	}
	if err := c.GetRanges(t.Context(), "another", ranges, got); !errors.Is(err, cloudio.ErrMissing) {
		t.Errorf("a missing object gave %v", err)
	}
}

func TestOtherServersSayThatTheyCannot(t *testing.T) {
	for _, url := range []string{t.TempDir(), testenv.CephSwiftURL(t)} {
		c := holding(t, url, testenv.Bytes(1, 1<<20))

		err := c.GetRanges(t.Context(), "object", []ranged.Range{{Length: 10}, {Offset: 5000, Length: 10}}, make([]byte, 20))
		if !errors.Is(err, errors.ErrUnsupported) {
			t.Errorf("%s: %v", url, err)
		}
	}
}
