package archive

import (
	"cmp"
	"errors"
	"fmt"
	"syscall"

	"github.com/sirupsen/logrus"

	"github.com/fmsrfs/fmsrfs/cache"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/damage"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
)

const (
	maxSegmentSize = 32 << 20
	// Wide codes get smaller segments, so that a segment's shards fit in this.
	maxCodedSize = 64 << 20
)

var (
	errFollower = &kindError{
		message: "this home is read-only: it follows the archive; run `fmsrfs recover` without --read-only to take over writing",
		kinds:   []error{ErrReadOnly, syscall.EROFS},
	}
	errSuperseded = &kindError{
		message: "this home is read-only: another home has taken over writing; what was not uploaded is still here, " +
			"so copy it out with `fmsrfs get`",
		kinds: []error{ErrReadOnly, syscall.EROFS},
	}
	errNotLoaded = errors.New("the index is being rebuilt from the servers; try again when they answer")
)

// local is the open state of a home.
type local struct {
	identity  identity
	disk      cache.Disk
	index     *cache.Index
	spool     *cache.Spool
	readCache *cache.ReadCache
	ledger    *damage.Ledger
	tokens    tokenStore
}

func openLocal(h home, keys catalog.Keys, settings config.Config, hooks faultHooks, logger logrus.FieldLogger) (*local, error) {
	if err := h.makeFolders(); err != nil {
		return nil, err
	}

	space := cache.NewSpace(string(h))
	l := &local{
		disk:      cmp.Or[cache.Disk](hooks.disk, cache.Directory(h.spool())),
		readCache: cache.NewReadCache(h.cache(), settings.CacheSize, space),
	}

	var err error
	if l.index, err = cache.OpenIndex(h.index(), space); err != nil {
		return nil, err
	}
	if err := l.resume(h, keys, settings, hooks, logger); err != nil {
		return nil, errors.Join(err, l.index.Close())
	}
	return l, nil
}

func (l *local) resume(h home, keys catalog.Keys, settings config.Config, hooks faultHooks, logger logrus.FieldLogger) (err error) {
	if l.identity, err = identityNote(l.index).get(); err != nil {
		return err
	}

	switch id := l.identity; {
	case id.Version == 0:
		return fmt.Errorf("%w: it was never finished", ErrIndexDamaged)
	case id.Version > homeVersion:
		return fmt.Errorf("%s is a home of version %d, and this fmsrfs knows version %d; upgrade fmsrfs", h, id.Version, homeVersion)
	case id.Archive != keys.ArchiveID():
		return errorOf(ErrWrongKey, "wrong key: %s is not the key of archive %s; put the right recovery key there", h.key(), id.Archive)
	}

	behind := l.finishCommit(keys)
	if behind != nil && !l.identity.follows() {
		return behind
	}

	shape := l.identity.Shape
	segmentSize := cmp.Or(hooks.segmentSize, int64(min(maxSegmentSize, maxCodedSize*shape.Need/shape.Servers)))

	spool, warning, err := cache.OpenSpool(l.index, cache.SpoolOptions{Disk: l.disk, Limit: settings.SpoolSize, SegmentSize: segmentSize})
	if err != nil {
		return err
	}
	if warning != "" {
		logger.Error(warning)
	}

	switch l.spool = spool; {
	case l.identity.follows():
		spool.Refuse(errFollower)
	case l.identity.Superseded:
		spool.Refuse(errSuperseded)
	}
	if behind != nil {
		spool.Unload(errNotLoaded)
	}

	l.tokens = newOwnerTokens(l.index)
	l.ledger, err = damage.Open(l.index)
	return err
}

// finishCommit brings the index up to the spool's last commit, which a crash can
// leave it one short of.
func (l *local) finishCommit(keys catalog.Keys) error {
	head := l.index.Head()

	object, found, err := cache.LastCommit(l.disk)
	if err != nil || object.Hash() == head.Hash {
		return err
	}
	last, err := keys.OpenCommit(object)

	switch {
	case errors.Is(err, catalog.ErrUnsupported):
		return err
	case !found || err != nil:
		return fmt.Errorf("%w: the spool's record of the last commit is missing or damaged", ErrIndexDamaged)
	case last.Parent != head.Hash:
		return fmt.Errorf("%w: it is at commit %d, and the spool at commit %d", ErrIndexDamaged, head.Number, last.Number)
	}
	return l.index.Apply(last)
}

func (l *local) close() error { return errors.Join(l.spool.Close(), l.index.Close()) }
