package scrub_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
)

func TestAnIdleFollowerIsCheapAndStillFollows(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		writer := rig.New(t)
		writer.Store("f", 3<<20)
		writer.Synced()

		follower := writer.Follower()
		writer.Stop()
		follower.Stop()

		a, err := archive.Open(follower.Ctx, follower.Dir, archive.Options{Checker: true})
		rig.Must(t, err)
		defer a.Close()

		requestsAfter := func(wait time.Duration) (requests int64) {
			time.Sleep(wait)
			for _, server := range statusOf(t, a).Servers {
				requests += server.Requests
			}
			return requests
		}

		// The checker has had its round by then.
		first, second := requestsAfter(10*time.Minute), requestsAfter(time.Hour)
		if checker := statusOf(t, a).Checker; first+24*(second-first) >= 5000 || checker.RequestsToday < second-50 || checker.BytesToday < 3<<20 {
			t.Errorf("%d requests, an hour later %d, and the checker is %+v", first, second, checker)
		}

		writer.Open()
		writer.Store("g", 10)
		writer.Synced()
		if time.Sleep(time.Minute); statusOf(t, a).Commit != writer.State().Commit {
			t.Error("the follower is behind after a minute")
		}
		writer.Stop()
	})
}
