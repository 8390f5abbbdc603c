package swift

import (
	"context"
	"errors"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"strings"

	ncw "github.com/ncw/swift/v2"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/ranged"
)

// GetRanges implements ranged.Reader.
func (s *store) GetRanges(ctx context.Context, name string, ranges []ranged.Range, buf []byte) error {
	if len(ranges) < 2 || s.oneRangeOnly.Load() {
		return errors.ErrUnsupported
	}
	if err := cloudio.CheckName(name); err != nil {
		return err
	}

	spans := make([]string, len(ranges))
	for i, r := range ranges {
		spans[i] = fmt.Sprintf("%d-%d", r.Offset, r.Offset+int64(r.Length)-1)
	}

	filled := false
	err := s.call(ctx, func(ctx context.Context, c *ncw.Connection) error {
		file, header, err := c.ObjectOpen(ctx, s.container, s.prefix+name, false, ncw.Headers{"Range": "bytes=" + strings.Join(spans, ",")})
		if err != nil {
			return err
		}
		defer file.Close()

		kind, parameters, _ := mime.ParseMediaType(header["Content-Type"])
		if kind != "multipart/byteranges" {
			s.oneRangeOnly.Store(true) // Ceph's gateway sends one range, or the whole object
			return nil
		}

		filled = readParts(multipart.NewReader(file, parameters["boundary"]), spans, ranges, buf)
		return nil
	})
	if err == nil && !filled {
		return errors.ErrUnsupported
	}
	return s.failure(ctx, "get", name, err)
}

// readParts reports whether the parts are just the ranges. Single reads can tell why they are not.
func readParts(parts *multipart.Reader, spans []string, ranges []ranged.Range, buf []byte) bool {
	for i, r := range ranges {
		part, err := parts.NextRawPart()
		if err != nil || !strings.HasPrefix(part.Header.Get("Content-Range"), "bytes "+spans[i]+"/") {
			return false
		}
		if _, err := io.ReadFull(part, buf[:r.Length]); err != nil {
			return false
		}
		buf = buf[r.Length:]
	}
	return true
}
