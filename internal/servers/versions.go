package servers

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/versioned"
	"github.com/fmsrfs/fmsrfs/internal/servers/past"
)

// Lock returns how long the server's objects stay undeletable; 0 for no locks.
func (s *Server) Lock() time.Duration {
	if c := s.current().connection; c != nil {
		return c.Lock
	}
	return 0
}

func (l link) bucket() (bucket versioned.Bucket, ok bool) {
	if l.connection != nil {
		bucket, ok = l.connection.Backend.(versioned.Bucket)
	}
	return bucket, ok
}

// hides is past.Hides.
func (l link) hides(ctx context.Context, within string) (hides bool) {
	if _, ok := l.bucket(); ok {
		_ = l.connection.Do(ctx, func(ctx context.Context) error {
			hides = past.Hides(ctx, l.connection.Backend, within)
			return nil
		})
	}
	return hides
}

// Versions is versioned.ByName for a server that is a bucket. After a broken listing, names come again.
func (s *Server) Versions(ctx context.Context, within string, visit func([]versioned.Version) error) error {
	l := s.current()
	bucket, ok := l.bucket()
	if !ok {
		return fmt.Errorf("server %d keeps no versions: %w", s.Number(), errors.ErrUnsupported)
	}
	if _, err := s.readable(ctx); err != nil {
		return err
	}

	return s.named(ctx, l.connection.Do(ctx, func(ctx context.Context) error { return versioned.ByName(ctx, bucket, within, visit) }))
}

// ListKept is List for the whole server, and for all that takes room there: also what a bucket
// keeps hidden, and with the size of all versions. A name may come twice.
func (s *Server) ListKept(ctx context.Context, visit func(o cloudio.Object, hidden bool) error) error {
	if s.KeepsVersions() {
		err := s.Versions(ctx, "", func(all []versioned.Version) error {
			o := cloudio.Object{Name: all[0].Name}
			for _, v := range all {
				o.Size += v.Size
			}
			return visit(o, !versioned.Visible(all))
		})
		if !errors.Is(err, cloudio.ErrDenied) && !errors.Is(err, errors.ErrUnsupported) {
			return err
		}
	}

	return s.List(ctx, "", func(o cloudio.Object) error { return visit(o, false) })
}

// Extend makes a version's lock last until then. One that is gone needs none.
func (s *Server) Extend(ctx context.Context, v versioned.Version, until time.Time) error {
	if _, err := s.admitted(ctx); err != nil {
		return err
	}

	l := s.current()
	bucket, ok := l.bucket()
	if !ok {
		return fmt.Errorf("server %d cannot lock: %w", s.Number(), errors.ErrUnsupported)
	}

	if err := l.connection.Do(ctx, func(ctx context.Context) error { return bucket.Lock(ctx, v, until) }); !errors.Is(err, cloudio.ErrMissing) {
		return s.named(ctx, err)
	}
	return nil
}

// KeepsVersions reports whether the server has shown that it is such a bucket.
func (s *Server) KeepsVersions() bool {
	bucket, ok := s.current().bucket()
	return ok && bucket.KeepsVersions()
}

// TryLock is dial's, for a server that has a lock.
func (s *Server) TryLock(ctx context.Context) error { return s.current().connection.TryLock(ctx) }

// HasLocks reports whether any server has a lock.
func (p *Pool) HasLocks() bool { return p.where(func(s *Server) bool { return s.Lock() > 0 }) != 0 }
