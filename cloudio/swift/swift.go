// Package swift is the Store on a container of OpenStack Swift.
package swift

import (
	"context"
	"crypto/md5"
	"encoding/hex"
	"errors"
	"net/http"
	"path"
	"strings"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/cloudio/internal/report"
	"github.com/fmsrfs/fmsrfs/cloudio/internal/web"
)

var errNotSwift = errors.New("the answer does not come from Swift; is a proxy or a login page in the way?")

// Config says where the objects are, and who asks.
type Config struct {
	Container string
	Prefix    string // optional; a pseudo-directory within the container
	Login     Login

	CAFile       string        // optional; replaces the system's authorities
	StallTimeout time.Duration // optional; how long a transfer may make no progress
}

type store struct {
	container string
	prefix    string // empty, or ends in a slash
	transport *web.Transport
	sessions  *sessions
}

// New returns the Store. It logs in when it is first used.
func New(config Config) (cloudio.Store, error) {
	if _, err := web.ParseEndpoint("the authentication URL", config.Login.URL); err != nil {
		return nil, err
	}

	transport, err := web.NewTransport(config.CAFile, config.StallTimeout)
	if err != nil {
		return nil, err
	}

	return &store{
		container: config.Container,
		prefix:    strings.TrimPrefix(strings.Trim(config.Prefix, "/")+"/", "/"),
		transport: transport,
		sessions:  newSessions(config.Login, transport),
	}, nil
}

func (s *store) Create(ctx context.Context) error {
	// Looking first lets a user who may not make containers use one that exists.
	err := s.call(ctx, "", glance(), http.StatusOK, http.StatusNoContent)
	if errors.Is(err, cloudio.ErrMissing) {
		err = s.call(ctx, "", web.Request{Method: http.MethodPut}, http.StatusCreated, http.StatusAccepted)
	}

	return s.failure(ctx, "create", "", err)
}

func (s *store) Put(ctx context.Context, name string, data []byte) error {
	if err := cloudio.CheckName(name); err != nil {
		return err
	}

	// TLS ends before the disk, so only this has Swift refuse an upload that was
	// damaged on its way. The sender's copy is released once Put succeeds.
	sum := md5.Sum(data)
	header := http.Header{"Etag": {hex.EncodeToString(sum[:])}, "Content-Type": {"application/octet-stream"}}

	err := s.call(ctx, name, web.Request{Method: http.MethodPut, Header: header, Body: data}, http.StatusCreated)

	return s.failure(ctx, "put", name, err)
}

func (s *store) Get(ctx context.Context, name string, offset int64, buf []byte) (int, error) {
	if err := cloudio.CheckRange(name, offset); err != nil {
		return 0, err
	}

	response, err := s.send(ctx, name, web.RangeRequest(offset, len(buf)))
	if err != nil {
		return 0, s.failure(ctx, "get", name, err)
	}
	defer web.Discard(response)

	if !web.HasRange(response) {
		return 0, s.failure(ctx, "get", name, unexpected(response))
	}
	if !fromSwift(response) {
		return 0, s.failure(ctx, "get", name, errNotSwift)
	}
	n, err := web.ReadRange(response, offset, buf)

	return n, s.failure(ctx, "get", name, err)
}

func (s *store) Delete(ctx context.Context, name string) error {
	if err := cloudio.CheckName(name); err != nil {
		return err
	}

	err := s.call(ctx, name, web.Request{Method: http.MethodDelete}, http.StatusNoContent)
	if errors.Is(err, cloudio.ErrMissing) {
		return nil
	}

	return s.failure(ctx, "delete", name, err)
}

func (s *store) Close() error {
	s.sessions.stop()

	return s.transport.Close()
}

func (s *store) failure(ctx context.Context, op, name string, err error) error {
	return report.Failure(ctx, op, "swift://"+path.Join(s.container, s.prefix, name), err)
}
