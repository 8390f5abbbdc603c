package rclone

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/cloudio/internal/web"
	"github.com/fmsrfs/fmsrfs/internal/base/flow"
)

const statsInterval = 500 * time.Millisecond

var errNoProgress = fmt.Errorf("rclone made no progress for %v", commandTimeout)

func (s *store) Put(ctx context.Context, name string, data []byte) error {
	if err := cloudio.CheckName(name); err != nil {
		return err
	}

	return s.failure(ctx, "put", name, s.put(ctx, name, data))
}

func (s *store) put(ctx context.Context, name string, data []byte) error {
	// rclone would make a root that has vanished anew.
	if err := s.checkRoot(ctx); err != nil {
		return err
	}

	features, err := s.getFeatures(ctx)
	if err != nil {
		return err
	}

	// Buckets store atomically, and renaming there is a copy that costs money.
	if features.BucketBased || !features.Move {
		return s.upload(ctx, name, data)
	}

	temporary := fmt.Sprintf("%s.%016x.tmp", name, rand.Uint64())
	if err = s.upload(ctx, temporary, data); err == nil {
		err = s.command(ctx, "operations/movefile", s.transfer(s.config.Remote, temporary, name), nil)
	}
	if err != nil {
		_ = s.Delete(ctx, temporary) // if this fails too, List shows it
	}

	return err
}

// upload goes through a file. From one, rclone knows the size and compares
// checksums; from a stream, it can take a broken upload for a short object.
func (s *store) upload(ctx context.Context, name string, data []byte) error {
	file, err := os.CreateTemp("", "fmsrfs-rclone-")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())

	_, err = file.Write(data)
	if err := errors.Join(err, file.Close()); err != nil {
		return fmt.Errorf("%w; point TMPDIR to a directory with room", err)
	}

	dir, base := filepath.Split(file.Name())

	return s.copyWatched(ctx, s.transfer(":local:"+dir, base, name))
}

// copyWatched copies for as long as rclone's statistics show progress.
func (s *store) copyWatched(ctx context.Context, arguments url.Values) error {
	group := fmt.Sprintf("fmsrfs-%016x", rand.Uint64())
	arguments.Set("_group", group)
	flow.Count(ctx, requestsToUpload)

	watched, stop := context.WithCancelCause(ctx)
	var watching sync.WaitGroup
	watching.Go(func() { stop(watch(watched, func() int64 { return s.bytesSent(watched, group) })) })
	defer watching.Wait()
	defer stop(nil)

	response, err := s.send(watched, s.uploads, "/operations/copyfile", web.Request{Method: http.MethodPost, Query: arguments})
	if err != nil {
		return cmp.Or(context.Cause(watched), err)
	}
	defer web.Discard(response)

	if response.StatusCode != http.StatusOK {
		return unexpected(response)
	}

	return nil
}

// watch passes an upload's progress on until ctx ends, or until there has been none for long.
func watch(ctx context.Context, sent func() int64) error {
	for known, since := int64(0), time.Now(); flow.Sleep(ctx, statsInterval) == nil; {
		if now := sent(); now != known {
			flow.Moved(ctx, int(max(now-known, 1)))
			known, since = now, time.Now()
		} else if time.Since(since) > commandTimeout {
			return errNoProgress
		}
	}

	return nil
}

// bytesSent is 0 for an rclone that does not answer.
func (s *store) bytesSent(ctx context.Context, group string) int64 {
	// The question is no part of the upload's traffic.
	asking, cancel := context.WithTimeout(context.Background(), downloadTimeout)
	defer cancel()
	defer context.AfterFunc(ctx, cancel)()

	var stats struct{ Bytes int64 }
	_ = s.command(asking, "core/stats", url.Values{"group": {group}}, func(d *json.Decoder) error { return d.Decode(&stats) })

	return stats.Bytes
}
