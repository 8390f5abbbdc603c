package web

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/flow"
)

// paced yields size bytes after each pause, until its request is cancelled.
type paced struct {
	ctx   context.Context
	size  int
	pause time.Duration
}

func (p paced) Read(buf []byte) (int, error) {
	select {
	case <-time.After(p.pause):
		return min(p.size, len(buf)), nil
	case <-p.ctx.Done():
		return 0, p.ctx.Err()
	}
}

func TestDownloadIsJudgedByProgress(t *testing.T) {
	for name, test := range map[string]struct {
		size          int
		pause, reader time.Duration
		stalls        bool
	}{
		"slow server": {size: flow.MinProgress, pause: 29 * time.Second},
		"slow reader": {size: flow.MinProgress, reader: time.Hour},
		"trickle":     {size: 1, pause: 7 * time.Second, stalls: true},
		"silence":     {size: flow.MinProgress, pause: time.Minute, stalls: true},
	} {
		synctest.Test(t, func(t *testing.T) {
			ctx, cancel := context.WithCancel(t.Context())
			dog := newWatchdog(ctx, DefaultStallTimeout, cancel)
			dog.answered()

			body := &download{body: io.NopCloser(paced{ctx, test.size, test.pause}), dog: dog}
			defer body.Close()

			var err error
			for i := 0; i < 100 && err == nil; i++ {
				_, err = body.Read(make([]byte, flow.MinProgress))
				time.Sleep(test.reader)
			}

			if (err != nil) != test.stalls {
				t.Errorf("%s: got error %v", name, err)
			}
		})
	}
}

func TestUploadIsJudgedByProgress(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		body := &upload{io.NopCloser(bytes.NewReader(make([]byte, 10))), newWatchdog(ctx, DefaultStallTimeout, cancel)}

		for err := error(nil); err == nil; _, err = body.Read(make([]byte, 1)) {
			time.Sleep(DefaultStallTimeout - time.Second)
		}

		sent := time.Now()
		<-ctx.Done()

		if waited := time.Since(sent); waited != commitPatience*DefaultStallTimeout {
			t.Errorf("gave up %v after the last byte", waited)
		}
	})
}

func FuzzReadRange(f *testing.F) {
	f.Add("bytes 2-5/6", []byte("cdef"), uint16(2))
	f.Add("bytes 0--1/0", []byte{}, uint16(0))
	f.Add("bytes 0-9/*", []byte("0123456789"), uint16(0))
	f.Add("bytes 0-1/9223372036854775807", []byte("01"), uint16(0))

	f.Fuzz(func(t *testing.T, header string, body []byte, offset uint16) {
		buf := make([]byte, 8)
		n, err := ReadRange(&http.Response{
			StatusCode: http.StatusPartialContent,
			Header:     http.Header{"Content-Range": {header}},
			Body:       io.NopCloser(bytes.NewReader(body)),
		}, int64(offset), buf)
		if err != nil {
			return
		}

		_, total, _ := parseContentRange(header)
		if !bytes.HasPrefix(body, buf[:n]) || (n < len(buf) && int64(offset)+int64(n) < total) {
			t.Fatalf("%d bytes at %d passed for the end of %q", n, offset, header)
		}
	})
}
