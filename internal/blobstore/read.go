package blobstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/fmsrfs/fmsrfs/internal/blob"
	"github.com/fmsrfs/fmsrfs/internal/buffer"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// Read lends a blob's content to use, which must not change it. Simultaneous reads
// of one blob share a fetch.
func (s *Store) Read(ctx context.Context, id blob.ID, use func([]byte)) error {
	for fetch := s.blobs.Claim(id); fetch != nil; fetch = s.blobs.Claim(id) {
		if fetch.Use(ctx, use) {
			return nil
		} else if err := ctx.Err(); err != nil {
			return err
		}
	}

	content, err := s.load(ctx, id, true)
	if err == nil {
		use(content.Bytes)
	}
	s.blobs.Fill(id, content)
	return err
}

// open returns a blob's content, or nil and why not.
func (s *Store) open(id blob.ID, sealed []byte) (*buffer.Buffer, error) {
	size, known := blob.ContentSize(sealed)
	content := buffer.New(size)

	plain, err := s.Sealer.Open(content.Bytes, id, sealed)
	if err == nil && known && buffer.WorthLending(size) {
		return content, nil
	}

	defer content.Release()
	if err != nil {
		return nil, err
	}
	return buffer.Clone(plain), nil
}

// load tries twice: a server may have come back, or a repair or gc may have moved
// the blob in the middle of the first try.
func (s *Store) load(ctx context.Context, id blob.ID, keep bool) (*buffer.Buffer, error) {
	content, _, err := s.loadOnce(ctx, id, keep)
	if err == nil || ctx.Err() != nil {
		return content, err
	}

	s.Health.Refresh(ctx)
	content, at, err := s.loadOnce(ctx, id, keep)
	if errors.Is(err, segment.ErrLost) && at.Length > 0 {
		err = errors.Join(err, s.Health.ReadLost(at, false))
	}
	return content, err
}

func (s *Store) loadOnce(ctx context.Context, id blob.ID, keep bool) (content *buffer.Buffer, at catalog.Location, err error) {
	if at, err = s.locate(id); err != nil {
		return nil, at, err
	}

	scratch := blob.Borrow()
	defer scratch.Release()
	sealed := scratch.Bytes[:at.Length]

	// The search ends at authentic bytes, even if this version cannot decode them.
	verdict := blob.ErrForged
	authentic := func(sealed []byte) bool {
		content, verdict = s.open(id, sealed)
		return !errors.Is(verdict, blob.ErrForged)
	}
	spooled, spoolErr := s.Spool.ReadBlob(at, sealed)
	if spooled && authentic(sealed) {
		return content, at, verdict
	}

	record, err := s.record(at)
	if err != nil {
		return nil, at, cmp.Or(spoolErr, err)
	}

	err = s.readWindows(ctx, record, at, keep, func(sealed []byte) { authentic(sealed) })
	if !errors.Is(verdict, blob.ErrForged) {
		return content, at, verdict
	}
	if err != nil && !errors.Is(err, segment.ErrLost) {
		return nil, at, err
	}

	// The cache is stale, a neighbour in the window is lost, or a shard has valid
	// tags on wrong data. Ask for this blob alone, with its AEAD as the judge.
	s.dropWindows(record, at)
	if err = s.fetch(ctx, record, at.Offset, sealed); err != nil || authentic(sealed) {
		return content, at, cmp.Or(err, verdict)
	}

	report, err := s.Cluster.ReadVerified(ctx, record, at.Offset, sealed, authentic)
	s.observe(ctx, record, report)
	if err == nil && !authentic(sealed) {
		err = fmt.Errorf("blob %s: %w", id, segment.ErrLost)
	}

	// With no server at fault, the next check would clear a mere loss.
	if errors.Is(err, segment.ErrLost) && report.Missing|report.Corrupt|report.Unreachable == 0 {
		err = errors.Join(err, s.Health.ReadLost(at, true))
	}
	if err != nil {
		return nil, at, err
	}
	return content, at, verdict
}

func (s *Store) locate(id blob.ID) (at catalog.Location, err error) {
	err = s.Spool.View(func(rows local.Rows) (err error) {
		at, err = rows.Location(id)
		return err
	})
	if errors.Is(err, local.ErrNoRow) {
		err = fmt.Errorf("%w: blob %s is not in the catalog", segment.ErrLost, id)
	}
	return at, err
}

func (s *Store) record(at catalog.Location) (record segment.Record, err error) {
	err = s.Spool.View(func(rows local.Rows) (err error) {
		record, err = rows.Segment(at.Segment)
		return err
	})
	if errors.Is(err, local.ErrNoRow) || (err == nil && at.End() > record.Size) {
		err = fmt.Errorf("%w: segment %s is neither intact in the spool nor in the catalog", segment.ErrLost, at.Segment)
	}
	return record, err
}

func (s *Store) fetch(ctx context.Context, record segment.Record, offset int, buf []byte) error {
	report, err := s.Cluster.Read(ctx, record, offset, buf)
	s.observe(ctx, record, report)
	return err
}

// IsIntact reports whether sealed bytes are a blob.
func (s *Store) IsIntact(id blob.ID, sealed []byte) bool {
	content, err := s.open(id, sealed)
	content.Release()
	return !errors.Is(err, blob.ErrForged)
}
