package dir

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/testing/storetest"
)

func TestAHungWriteIsGivenUpAndASlowOneIsNot(t *testing.T) {
	for name, c := range map[string]struct {
		alive bool
		takes time.Duration
		want  error
	}{
		"hung":             {alive: false, takes: time.Hour, want: errHung},
		"one file is hung": {alive: true, takes: time.Hour, want: errHung},
		"slow":             {alive: true, takes: 5 * time.Minute},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := New(t.TempDir()).(*store)
				if !c.alive {
					s.stalls.alive = func() error { time.Sleep(time.Hour); return nil }
				}

				started := time.Now()
				err := s.doStep(t.Context(), 16<<20, func() error { time.Sleep(c.takes); return nil })
				if !errors.Is(err, c.want) || (!c.alive && time.Since(started) > 2*stallCheck) {
					t.Errorf("got %v after %v, want %v", err, time.Since(started), c.want)
				}
				if err := s.Put(t.Context(), "next", nil); (err != nil) != (c.want != nil) {
					t.Errorf("the next write got %v", err)
				}

				time.Sleep(2 * time.Hour)
				storetest.Must(t, s.Put(t.Context(), "later", nil))
			})
		})
	}
}
