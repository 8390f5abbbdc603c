package local

import (
	"math"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/local/volume"
)

// A checkpoint of more megabytes than this is worth opening the index twice.
const largeCheckpoint = 32

// Builder fills a new index; it is a catalog.Table. A checkpoint's rows come in order, so those of
// a large one go straight to Badger's last level, instead of being rewritten at each.
type Builder struct {
	index   *Index // nil after a failure
	loading bool
}

// NewBuilder makes an empty index in place of whatever dir holds.
func NewBuilder(dir string, space *volume.Space, checkpoint catalog.Checkpoint) (b *Builder, err error) {
	b = &Builder{loading: checkpoint.Bytes > largeCheckpoint*volume.Megabyte}

	settings := badgerOptions(dir)
	if b.loading {
		settings.BaseLevelSize, settings.BaseTableSize = math.MaxInt64/2, 16*volume.Megabyte
	}
	if b.index, err = createIndex(dir, space, settings); err == nil {
		b.index.untraced = b.loading // those rows would be out of order
	}
	return b, err
}

// Load is Index.Load.
func (b *Builder) Load(versions []catalog.Version) error { return b.index.Load(versions) }

// Apply is Index.Apply.
func (b *Builder) Apply(c catalog.Commit) error {
	index, err := b.Index()
	if err != nil {
		return err
	}
	return index.Apply(c)
}

// Index ends the loading, and returns the index for any use until Close.
func (b *Builder) Index() (_ *Index, err error) {
	if !b.loading {
		return b.index, nil
	}

	loaded := b.index
	b.index, b.loading = nil, false

	if err := loaded.Close(); err != nil {
		return nil, err
	}
	if b.index, err = OpenIndexLazily(loaded.dir, loaded.space); err != nil {
		return nil, err
	}

	b.index.untraced = true
	return b.index, b.index.Trace()
}

// Close closes the index.
func (b *Builder) Close() error {
	if b.index == nil {
		return nil
	}
	return b.index.Close()
}
