package rclone

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/url"
	"regexp"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/cloudio/internal/report"
	"github.com/fmsrfs/fmsrfs/cloudio/internal/web"
	"github.com/fmsrfs/fmsrfs/internal/base/flow"
)

const maxRefusal = 16 << 10

var errWordless = errors.New("rclone failed, and gave no reason")

// rclone has one status for all of a remote's failures, so only the text can
// tell. A wrong guess costs no more than a few tries, made or left out.
var deniedPattern = regexp.MustCompile(
	`(?i)permission denied|not permitted|access ?denied|forbidden|unauthorized|read-only|didn't find section|decrypt|InvalidObjectState|glacier|TimeTooSkewed`)

var fullPattern = regexp.MustCompile(`(?i)no space left|storage ?quota ?exceeded|storage.cap|^QuotaExceeded| QuotaExceeded:|disk quota|insufficient.(storage|space)`)

var busyPattern = regexp.MustCompile(`(?i)slow ?down|too.?many.?requests|rate.?limit|service.?unavailable`)

// features is what rclone knows of a kind of remote.
type features struct {
	BucketBased bool
	Move        bool
}

func (s *store) getFeatures(ctx context.Context) (*features, error) {
	s.mu.Lock()
	known := s.features
	s.mu.Unlock()

	if known != nil {
		return known, nil
	}

	var info struct{ Features features }
	if err := s.command(ctx, "operations/fsinfo", s.object(""), func(d *json.Decoder) error { return d.Decode(&info) }); err != nil {
		return nil, err
	}

	s.mu.Lock()
	defer s.mu.Unlock()

	s.features = &info.Features

	return s.features, nil
}

// item is a file or a directory.
type item struct {
	IsDir bool
	Size  int64
}

// stat returns nil for a name that does not exist.
func (s *store) stat(ctx context.Context, name string) (*item, error) {
	flow.Count(ctx, 1)

	var answer struct{ Item *item }
	err := s.command(ctx, "operations/stat", s.object(name), func(d *json.Decoder) error { return d.Decode(&answer) })

	return answer.Item, err
}

func (s *store) checkRoot(ctx context.Context) error {
	root, err := s.stat(ctx, "")
	if err == nil && (root == nil || !root.IsDir) {
		return report.Missing("directory not found")
	}

	return err
}

// endsBy reports whether an object is known to have no byte at offset.
func (s *store) endsBy(ctx context.Context, name string, offset int64) bool {
	object, err := s.stat(ctx, name)

	return err == nil && object != nil && object.Size >= 0 && object.Size <= offset
}

// command runs one of rclone's operations, and hands its answer to read, if any.
func (s *store) command(ctx context.Context, name string, arguments url.Values, read func(*json.Decoder) error) error {
	response, err := s.send(ctx, s.commands, "/"+name, web.Request{Method: http.MethodPost, Query: arguments})
	if err != nil {
		return err
	}
	defer web.Discard(response)

	if response.StatusCode != http.StatusOK {
		return unexpected(response)
	}
	if read == nil {
		return nil
	}

	return read(json.NewDecoder(response.Body))
}

func (s *store) send(ctx context.Context, transport *web.Transport, path string, request web.Request) (*http.Response, error) {
	child, err := s.running()
	if err != nil {
		return nil, err
	}
	return child.send(ctx, transport, path, request)
}

func (s *store) running() (*child, error) {
	env := s.environment()

	s.mu.Lock()
	defer s.mu.Unlock()

	if s.closed {
		return nil, report.Denied("the store is closed")
	}
	if s.child == nil || s.child.gone() {
		s.child = spawn(env, controlArguments)
	}

	return s.child, nil
}

func unexpected(response *http.Response) error {
	var refusal struct{ Error string }
	if err := json.NewDecoder(io.LimitReader(response.Body, maxRefusal)).Decode(&refusal); err != nil {
		return errWordless
	}

	if response.StatusCode == http.StatusNotFound {
		return report.Missing(refusal.Error)
	}

	return classify(refusal.Error)
}

// classify goes by rclone's own words, and keeps them.
func classify(words string) error {
	switch {
	case fullPattern.MatchString(words):
		return report.Full(words)
	case busyPattern.MatchString(words):
		return report.Of(&flow.Busy{Kind: cloudio.ErrUnreachable}, words)
	case deniedPattern.MatchString(words):
		return report.Denied(words + "; check the remote with rclone config")
	default:
		return errors.New(words)
	}
}
