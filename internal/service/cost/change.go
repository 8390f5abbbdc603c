package cost

import (
	"cmp"

	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
)

// Share is one server's part in a change of the layout, and what it holds afterwards.
type Share struct {
	Prices                  *config.Prices // nil when unknown
	BytesRead, BytesWritten int64
	Reads, Writes           int64
	StoredBytes             int64
}

// OfChange returns the price of the traffic, and of a month's storage afterwards. Each is nil
// if a server without prices has a part in it.
func OfChange(shares []Share) (once, monthly *float64) {
	once, monthly = new(0.0), new(0.0)

	for _, s := range shares {
		prices := cmp.Or(s.Prices, new(config.Prices))

		if s.Prices == nil && s.BytesRead+s.BytesWritten > 0 {
			once = nil
		} else if once != nil {
			*once += traffic{float64(s.BytesRead), float64(s.Reads)}.download(prices) + traffic{float64(s.BytesWritten), float64(s.Writes)}.upload(prices)
		}

		if s.Prices == nil && s.StoredBytes > 0 {
			monthly = nil
		} else if monthly != nil {
			*monthly += float64(s.StoredBytes) / units.GiB * prices.Storage
		}
	}
	return once, monthly
}
