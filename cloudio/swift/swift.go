// Package swift is the Store on a container of OpenStack Swift.
package swift

import (
	"context"
	"encoding/hex"
	"errors"
	"path"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	ncw "github.com/ncw/swift/v2"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/cloudio/internal/digest"
	"github.com/fmsrfs/fmsrfs/cloudio/internal/lend"
	"github.com/fmsrfs/fmsrfs/cloudio/internal/report"
	"github.com/fmsrfs/fmsrfs/cloudio/internal/web"
)

// Swift refuses a limit above its own, and some providers have this one.
const pageSize = 1000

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

	// oneRangeOnly means that the server has failed to give several.
	oneRangeOnly atomic.Bool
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
	err := s.call(ctx, s.glance)
	if errors.Is(err, cloudio.ErrMissing) {
		err = s.makeContainer(ctx)
	}

	return s.failure(ctx, "create", "", err)
}

// makeContainer refuses to pick a region for the user.
func (s *store) makeContainer(ctx context.Context) error {
	current, err := s.sessions.get(ctx, nil)
	if err != nil {
		return err
	}
	if len(current.regions) > 1 {
		return report.Denied("the account has the regions " + strings.Join(current.regions, ", ") +
			"; choose one with OS_REGION_NAME, or with region_name in clouds.yaml")
	}

	return s.call(ctx, func(ctx context.Context, c *ncw.Connection) error {
		return c.ContainerCreate(ctx, s.container, nil)
	})
}

func (s *store) Put(ctx context.Context, name string, data []byte) error {
	return s.put(ctx, name, data, ncw.Headers{})
}

// PutNew implements cloudio.ExclusiveStore.
func (s *store) PutNew(ctx context.Context, name string, data []byte) error {
	return s.put(ctx, name, data, ncw.Headers{"If-None-Match": "*"})
}

func (s *store) put(ctx context.Context, name string, data []byte, header ncw.Headers) error {
	if err := cloudio.CheckName(name); err != nil {
		return err
	}

	// TLS ends before the disk, so only this has Swift refuse an upload that was
	// damaged on its way. The sender's copy is released once Put succeeds.
	sum := digest.MD5(data)
	etag := hex.EncodeToString(sum[:])
	header["Content-Length"] = strconv.Itoa(len(data))

	loan := lend.New(data)
	defer loan.Recall()

	err := s.call(ctx, func(ctx context.Context, c *ncw.Connection) error {
		_, err := c.ObjectPut(ctx, s.container, s.prefix+name, loan.Reader(), false, etag, "application/octet-stream", header)

		return err
	})

	return s.failure(ctx, "put", name, err)
}

func (s *store) Get(ctx context.Context, name string, offset int64, buf []byte) (int, error) {
	if err := cloudio.CheckRange(name, offset); err != nil {
		return 0, err
	}

	var n int
	err := s.call(ctx, func(ctx context.Context, c *ncw.Connection) error {
		file, _, err := c.ObjectOpen(ctx, s.container, s.prefix+name, false, ncw.Headers{"Range": web.Range(offset, len(buf))})
		if err != nil {
			return err
		}
		defer file.Close()

		count, err := file.Length(ctx)
		if err == nil {
			n, err = web.Fill(buf, file, count)
		}

		return err
	})

	return n, s.failure(ctx, "get", name, err)
}

func (s *store) List(ctx context.Context, dir string, visit func(cloudio.Object) error) error {
	return web.List(s.prefix, dir, visit, func(listing *web.Listing) error {
		return s.failure(ctx, "list", dir, s.list(ctx, dir, func(object ncw.Object) error {
			return listing.Add(object.Name, object.Bytes, false)
		}))
	})
}

// Only an empty page ends a listing: a server may cut any page short.
func (s *store) list(ctx context.Context, within string, visit func(ncw.Object) error) error {
	for marker, pages := "", (web.Pages{}); ; {
		var page []ncw.Object
		err := s.call(ctx, func(ctx context.Context, c *ncw.Connection) (err error) {
			page, err = c.Objects(ctx, s.container, &ncw.ObjectsOpts{Prefix: s.prefix + within, Marker: marker, Limit: pageSize})

			return err
		})
		if err != nil || len(page) == 0 {
			return err
		}

		marker = page[len(page)-1].Name
		if err := pages.Turn(marker); err != nil {
			return err
		}

		for _, object := range page {
			if err := visit(object); err != nil {
				return err
			}
		}
	}
}

func (s *store) Delete(ctx context.Context, name string) error {
	if err := cloudio.CheckName(name); err != nil {
		return err
	}

	err := s.call(ctx, func(ctx context.Context, c *ncw.Connection) error {
		return c.ObjectDelete(ctx, s.container, s.prefix+name)
	})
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
