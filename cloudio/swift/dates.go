package swift

import (
	"cmp"
	"context"
	"strings"

	ncw "github.com/ncw/swift/v2"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/versioned"
)

var _ versioned.Dated = (*store)(nil)

// Versions implements versioned.Dated. Swift's own versioning is not read.
func (s *store) Versions(ctx context.Context, within string, visit func(versioned.Version) error) error {
	var stopped error

	err := s.list(ctx, within, func(object ncw.Object) error {
		name, ours := strings.CutPrefix(object.Name, s.prefix)
		if ours && cloudio.ValidName(name) && (name == within || (versioned.IsDir(within) && strings.HasPrefix(name, within))) {
			stopped = visit(versioned.Version{Name: name, Size: object.Bytes, Stored: object.LastModified, Latest: true})
		}

		return stopped
	})

	return cmp.Or(stopped, s.failure(ctx, "list", within, err))
}

// GetVersion implements versioned.Dated.
func (s *store) GetVersion(ctx context.Context, v versioned.Version, offset int64, buf []byte) (int, error) {
	return s.Get(ctx, v.Name, offset, buf)
}
