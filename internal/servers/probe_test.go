package servers_test

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/cloudio/dir"
	"github.com/fmsrfs/fmsrfs/internal/base/flow"
	"github.com/fmsrfs/fmsrfs/internal/engine/inject"
	"github.com/fmsrfs/fmsrfs/internal/servers"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
)

// crowded is a server whose reads wait while it takes an upload, as on a full line.
type crowded struct {
	cloudio.Store
	upload, slowRead time.Duration
	sending          atomic.Bool
	busyUntil        time.Time
}

func (c *crowded) Put(ctx context.Context, _ string, _ []byte) error {
	c.sending.Store(true)
	defer c.sending.Store(false)

	for end := time.Now().Add(c.upload); time.Now().Before(end); time.Sleep(time.Second) {
		flow.Moved(ctx, 1000)
	}
	return nil
}

func (c *crowded) Get(ctx context.Context, name string, offset int64, buf []byte) (int, error) {
	if time.Now().Before(c.busyUntil) {
		return 0, &flow.Busy{Kind: cloudio.ErrUnreachable}
	}
	if c.sending.Load() {
		if err := flow.Sleep(ctx, c.slowRead); err != nil {
			return 0, err
		}
	}
	return c.Store.Get(ctx, name, offset, buf)
}

// onCrowded runs a test in virtual time, on a pool whose first server is that one.
func onCrowded(t *testing.T, test func(*testing.T, *crowded, *servers.Server)) {
	h := rig.New(t)
	h.Stop()

	synctest.Test(t, func(t *testing.T) {
		backend := &crowded{Store: dir.New(h.URLs[0])}
		h.Ctx = inject.With(t.Context(), inject.Hooks{Dial: func(_ int, url string, o dial.Options) (*dial.Connection, error) {
			return dial.Wrap(backend, url, o), nil
		}})
		test(t, backend, pool(t, h, h.URLs...).Servers[0])
	})
}

func TestAServerThatTakesAnUploadIsAlive(t *testing.T) {
	for slowRead, want := range map[time.Duration]servers.State{50 * time.Second: servers.OK, time.Hour: servers.Unreachable} {
		onCrowded(t, func(t *testing.T, backend *crowded, server *servers.Server) {
			backend.upload, backend.slowRead = time.Minute, slowRead
			go func() { _ = server.Put(t.Context(), "x", make([]byte, 1<<20)) }()
			time.Sleep(time.Second)

			hasty, cancel := context.WithTimeout(t.Context(), 3*time.Second)
			defer cancel()
			if got := server.Probe(hasty, 0); got.State != servers.OK {
				t.Errorf("at a glance it is %+v", got)
			}

			// Once the upload has ended, silence counts again.
			if got := server.Probe(t.Context(), time.Nanosecond); got.State != want {
				t.Errorf("with reads of %v it is %+v", slowRead, got)
			}
			time.Sleep(time.Minute)
		})
	}
}

func TestAWriteOutwaitsAServerThatTurnsEverythingAway(t *testing.T) {
	for spell, succeeds := range map[time.Duration]bool{20 * time.Second: true, time.Hour: false} {
		onCrowded(t, func(t *testing.T, backend *crowded, server *servers.Server) {
			server.Probe(t.Context(), 0)
			time.Sleep(time.Second)
			start := time.Now()
			backend.busyUntil = start.Add(spell)

			if err := server.Put(t.Context(), "x", nil); (err == nil) != succeeds || time.Since(start) > time.Minute {
				t.Errorf("busy for %v: %v after %v", spell, err, time.Since(start))
			}
			time.Sleep(time.Minute)
		})
	}
}
