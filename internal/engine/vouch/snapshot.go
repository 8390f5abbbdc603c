package vouch

import (
	"context"
	"strings"

	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// CheckName refuses what cannot name a snapshot. A mount shows the name as a directory.
func CheckName(name string) error {
	if !tree.ValidName(name) || strings.HasPrefix(name, "@") || strings.TrimSpace(name) != name {
		return errkind.Invalidf("%q cannot name a snapshot; give up to %d bytes without a slash, an @ at the start or spaces at the ends", name, tree.MaxName)
	}
	return nil
}

// Snapshot commits all that is pending, and then a snapshot of it, whose Commit it fills in. It
// vouches for nothing: a Sync must follow.
func (s *Syncer) Snapshot(ctx context.Context, snapshot catalog.Snapshot, dataBytes func() int64) (made local.NamedPoint, err error) {
	if err := s.Spool.Refusal(); err != nil {
		return made, err
	}
	if err := s.store(ctx); err != nil {
		return made, err
	}

	if !s.Pool.Upgraded() && !s.hasSnapshots() {
		s.Logger.Warn("this is the archive's first snapshot, so its format is upgraded: releases without snapshots will refuse it")
	}
	s.Pool.Upgrade(ctx)

	snapshot.DataBytes = dataBytes()
	err = s.Note(ctx, func(number uint64) (commit.Remedy, error) {
		snapshot.Commit = number
		return commit.Remedy{Changes: []catalog.Change{{Key: snapshot.Key(), Value: snapshot.Encode()}}}, nil
	})
	if err != nil {
		return made, s.unsaved(ctx, "the snapshot is not on the servers", err)
	}

	made.Snapshot = snapshot
	return made, s.Spool.View(func(rows local.Rows) (err error) {
		made.Point, err = rows.Point(snapshot.Commit)
		return err
	})
}

// DeleteSnapshot needs no room on the servers, since it is how room is made.
func (s *Syncer) DeleteSnapshot(ctx context.Context, snapshot catalog.Snapshot) error {
	s.Pool.Retry()
	s.Pool.Probe(ctx)

	return s.Pass(ctx, func(uint64) (commit.Remedy, error) {
		return commit.Remedy{Changes: []catalog.Change{{Key: snapshot.Key(), Removed: true}}}, nil
	})
}

func (s *Syncer) hasSnapshots() (has bool) {
	_ = s.Spool.View(func(rows local.Rows) error { // the next sync looks again
		return rows.Scan(catalog.SnapshotPrefix, "", func(string, []byte) error { has = true; return local.ErrStop })
	})
	return has
}

// Checkpoint commits what is pending, so that history has it before a command removes it. A
// failure stops nothing, since removing is how room is made, and the Sync that follows reports it.
func (s *Syncer) Checkpoint(ctx context.Context) {
	if s.Spool.Refusal() == nil && s.Spool.Pending() > 0 {
		_ = s.store(ctx)
	}
}
