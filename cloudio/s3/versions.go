package s3

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/versioned"
)

var _ versioned.Bucket = (*store)(nil)

// KeepsVersions implements versioned.Bucket.
func (s *store) KeepsVersions() bool { return s.keepsVersions.Load() }

func (s *store) noteVersioning(header http.Header) {
	if id := header.Get("X-Amz-Version-Id"); (id != "" && id != "null") || header.Get("X-Amz-Delete-Marker") == "true" {
		s.keepsVersions.Store(true)
	}
}

// Versions implements versioned.Dated.
func (s *store) Versions(ctx context.Context, within string, visit func(versioned.Version) error) error {
	var stopped error
	options := listOptions(s.prefix+within, 0)

	add := func(object minio.ObjectInfo) error {
		name, ours := strings.CutPrefix(object.Key, s.prefix)
		if !ours || !strings.HasPrefix(name, within) || object.Size < 0 || (options.WithVersions && object.VersionID == "" && object.IsDeleteMarker) {
			return errors.New("the listing is not the one asked for")
		}

		if cloudio.ValidName(name) && (versioned.IsDir(within) || name == within) {
			stopped = visit(versioned.Version{
				Name: name, ID: object.VersionID, Size: object.Size, Stored: object.LastModified,
				Marker: object.IsDeleteMarker, Latest: object.IsLatest || !options.WithVersions,
			})
		}

		return stopped
	}

	options.WithVersions = true
	err := s.list(ctx, options, add)

	// A service without versions still dates its objects.
	if errors.Is(err, errors.ErrUnsupported) {
		if s.KeepsVersions() {
			return fmt.Errorf("the service does not list versions: %w", err)
		}

		options.WithVersions = false
		err = s.list(ctx, options, add)
	}

	return cmp.Or(stopped, s.failure(ctx, "list", within, err))
}

// CreateLockable implements versioned.Bucket.
func (s *store) CreateLockable(ctx context.Context) error { return s.create(ctx, true) }

// PutLocked implements versioned.Bucket. The mode is compliance, since in the other one a
// stolen key may be allowed to lift the lock.
func (s *store) PutLocked(ctx context.Context, name string, data []byte, exclusive bool, until time.Time) error {
	options := minio.PutObjectOptions{Mode: minio.Compliance, RetainUntilDate: wholeSecond(until)}
	if exclusive {
		return s.putNew(ctx, name, data, options)
	}

	return s.failure(ctx, "put", name, s.put(ctx, name, data, options))
}

// Lock implements versioned.Bucket.
func (s *store) Lock(ctx context.Context, v versioned.Version, until time.Time) error {
	err := s.call(ctx, func(ctx context.Context, c *minio.Core) error {
		return c.PutObjectRetention(ctx, s.bucket, s.prefix+v.Name, minio.PutObjectRetentionOptions{
			Mode: new(minio.Compliance), RetainUntilDate: new(wholeSecond(until)), VersionID: v.ID,
		})
	})

	// To shorten a lock is refused just like that.
	if errors.Is(err, cloudio.ErrDenied) && s.isLocked(ctx, v, until) {
		return nil
	}

	return s.failure(ctx, "lock", v.Name, err)
}

func (s *store) isLocked(ctx context.Context, v versioned.Version, until time.Time) (locked bool) {
	err := s.call(ctx, func(ctx context.Context, c *minio.Core) error {
		_, end, err := c.GetObjectRetention(ctx, s.bucket, s.prefix+v.Name, v.ID)
		locked = end != nil && !end.Before(until)

		return err
	})

	return err == nil && locked
}

func wholeSecond(t time.Time) time.Time { return t.Add(time.Second - 1).Truncate(time.Second).UTC() }
