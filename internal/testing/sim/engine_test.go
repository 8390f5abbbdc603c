package sim

import (
	"cmp"
	"context"
	"time"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/inject"
	"github.com/fmsrfs/fmsrfs/internal/engine/inside"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// This file has all that the simulator needs beyond the public API.

var (
	errTaken = cloudio.ErrExists
	errFull  = cloudio.ErrFull
)

func init() {
	local.Miniaturize()
	catalog.CheapenPassphrases()
}

// process returns the context of a process that reaches servers through connect.
func (w *world) process(connect func(url string) cloudio.Store) context.Context {
	return inject.With(context.Background(), inject.Hooks{
		Clock:       func() time.Time { return time.Now().Add(time.Duration(w.skew.Load())) },
		SegmentSize: segmentSize, ListedSegments: w.setup.Listed, GCMarks: w.setup.Listed, GCGathered: w.setup.Listed,
		Dial: func(_ int, url string, o dial.Options) (*dial.Connection, error) {
			url, err := dial.Normalize(url)
			if err != nil {
				return nil, err
			}

			store, meter := connect(url), cmp.Or(o.Meter, new(cloudio.Meter))
			if _, isBucket := store.(*bucket); isBucket || o.Past != nil {
				return dial.Wrap(store, url, o), nil
			}
			return &dial.Connection{Store: meter.Wrap(store), URL: url, Backend: store, Meter: meter}, nil
		},
	})
}

func treeOf(ctx context.Context, a *archive.Archive) (*tree.Tree, error) {
	return inside.Of(a).TreeAt(ctx, inside.Point{})
}

func acknowledge(ctx context.Context, a *archive.Archive, remove bool) error {
	_, err := a.Acknowledge(ctx, archive.AcknowledgeOptions{Remove: remove})
	return err
}

func forced(o archive.RecoverOptions, force bool) archive.RecoverOptions {
	o.Force = force
	return o
}

func alarm(s archive.Status) string {
	if s.Level == "good" && len(s.Advice) == 0 {
		return ""
	}
	return s.Headline
}

func rescue(home, dest, keyFile string) (rescued, error) {
	result, err := archive.Rescue(context.Background(), home, dest, keyFile)
	return rescued{result.Files, result.Incomplete}, err
}
