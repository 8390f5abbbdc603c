package catalog

import (
	"context"
	"fmt"
	"math/rand/v2"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/wire"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// CheckpointDir holds the parts of checkpoints.
const CheckpointDir = "checkpoints/"

const (
	partNameFormat = CheckpointDir + "%012x-%016x-%06x"
	partSize       = 4 << 20
	maxParts       = 1 << 24
)

// Checkpoint names a copy of the whole table, history included, as it was after
// one commit. It counts only once a later commit names it.
type Checkpoint struct {
	Number      uint64 // of that commit
	ID          uint64 // random, so that a second attempt overwrites nothing
	Parts       int
	PublicParts int // the first ones, which hold the segment records
	Bytes       int64
}

// PartName returns the object name of a part.
func (c Checkpoint) PartName(part int) string {
	return fmt.Sprintf(partNameFormat, c.Number, c.ID, part)
}

// ParsePartName returns the Number and ID of the checkpoint that a part is of.
func ParsePartName(name string) (c Checkpoint, ok bool) {
	var part int
	_, err := fmt.Sscanf(name, partNameFormat, &c.Number, &c.ID, &part)
	return c, err == nil && c.PartName(part) == name
}

func (c Checkpoint) write(w *wire.Writer) {
	for _, v := range [...]uint64{c.Number, c.ID, uint64(c.Parts), uint64(c.PublicParts), uint64(c.Bytes)} {
		w.Uint(v)
	}
}

func readCheckpoint(r *wire.Reader) Checkpoint {
	return Checkpoint{
		Number: r.Uint(), ID: r.Uint(),
		Parts: int(r.Bounded(maxParts)), PublicParts: int(r.Bounded(maxParts)), Bytes: r.Size(),
	}
}

// Version is a row's value from batch Since until just before batch Until.
// Until is 0 for the current value.
type Version struct {
	Key          string
	Value        []byte
	Since, Until uint64
}

func (v Version) write(w *wire.Writer) {
	w.String(v.Key)
	w.Bytes(v.Value)
	w.Uint(v.Since)
	w.Uint(v.Until)
}

func decodeVersions(data []byte) ([]Version, error) {
	var versions []Version

	r := wire.NewReader(data)
	for r.More() {
		v := Version{Key: r.Text(), Value: r.Bytes(), Since: r.Uint(), Until: r.Uint()}
		if v.Key == "" {
			r.Fail()
		}
		versions = append(versions, v)
	}
	return versions, r.End()
}

// Dump visits every version of every row whose key has the prefix.
type Dump func(prefix string, visit func(Version) error) error

// WriteCheckpoint stores the table as it was after the numbered commit. It
// returns the servers that lack a part.
func (l *Log) WriteCheckpoint(ctx context.Context, number uint64, dump Dump) (Checkpoint, segment.ServerSet, error) {
	w := checkpointWriter{log: l, checkpoint: Checkpoint{Number: number, ID: rand.Uint64()}}

	err := w.writeParts(ctx, dump, true)
	w.checkpoint.PublicParts = w.checkpoint.Parts
	if err == nil {
		err = w.writeParts(ctx, dump, false)
	}

	// No commit names the parts, and on a full server they would be in the way.
	for part := 0; err != nil && part < w.checkpoint.Parts; part++ {
		l.each(func(_ int, store cloudio.Store) error { return store.Delete(ctx, w.checkpoint.PartName(part)) })
	}
	return w.checkpoint, w.lacking, err
}

type checkpointWriter struct {
	log        *Log
	checkpoint Checkpoint
	lacking    segment.ServerSet
	part       wire.Writer
}

func (w *checkpointWriter) writeParts(ctx context.Context, dump Dump, public bool) error {
	prefix := ""
	if public {
		prefix = SegmentPrefix
	}

	err := dump(prefix, func(v Version) error {
		if isPublic(v.Key) == public {
			v.write(&w.part)
		}
		if len(w.part) < partSize {
			return nil
		}
		return w.flush(ctx, public)
	})
	if err != nil || len(w.part) == 0 {
		return err
	}
	return w.flush(ctx, public)
}

func (w *checkpointWriter) flush(ctx context.Context, public bool) error {
	plain := sections{private: w.part}
	if public {
		plain = sections{public: w.part}
	}

	object, err := w.log.keys().seal(w.checkpoint.PartName(w.checkpoint.Parts), plain)
	if err != nil {
		return err
	}
	lacking, err := w.log.Put(ctx, object)

	w.lacking |= lacking
	w.checkpoint.Parts++
	w.checkpoint.Bytes += int64(len(w.part))
	w.part = w.part[:0]
	return err
}

func (l *Log) readPart(ctx context.Context, name string) ([]Version, error) {
	object, err := l.Get(ctx, name)
	if err != nil {
		return nil, err
	}
	plain, err := l.keys().open(object)
	if err != nil {
		return nil, err
	}

	versions, err := decodeVersions(append(plain.public, plain.private...))
	if err != nil {
		return nil, unsupported(name, err)
	}
	return versions, nil
}

// LoadCheckpoint visits the rows of a checkpoint, and fails if any part is gone.
func (l *Log) LoadCheckpoint(ctx context.Context, c Checkpoint, load func([]Version)) error {
	for part := range c.Parts {
		versions, err := l.readPart(ctx, c.PartName(part))
		if err != nil {
			return err
		}
		load(versions)
	}
	return nil
}
