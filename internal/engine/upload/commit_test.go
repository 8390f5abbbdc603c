package upload

import (
	"io"
	"testing"
	"testing/synctest"
	"time"
)

func TestUploadsShareACommitUnlessThatTakesLong(t *testing.T) {
	for name, c := range map[string]struct {
		each    time.Duration
		failing int
		shared  int
		after   time.Duration
	}{
		"a quick line":       {each: time.Second, shared: sharedCommit, after: sharedCommit * time.Second},
		"a slow line":        {each: time.Hour, shared: 1, after: time.Hour + sharePatience},
		"a failed third one": {each: time.Second, failing: 3, shared: 2, after: 3 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				start, queue := time.Now(), make(chan *upload, 2*sharedCommit)

				for i := 1; i <= cap(queue); i++ {
					next := &upload{done: make(chan struct{})}
					if i == c.failing {
						next.err = io.ErrUnexpectedEOF
					}
					queue <- next
					defer time.AfterFunc(time.Duration(i)*c.each, func() { close(next.done) }).Stop()
				}

				// The backlog is empty at first, and full before the first upload ends.
				waiting, err := gather(t.Context(), queue, nil, func() int {
					if time.Since(start) == 0 {
						return 1
					}
					return sharedCommit
				})
				if shared, after := finished(waiting), time.Since(start); err != nil || shared != c.shared || after != c.after {
					t.Errorf("%d share a commit after %v, with %v; want %d after %v", shared, after, err, c.shared, c.after)
				}
			})
		})
	}
}
