// Package s3 is the Store on a bucket of Amazon S3, or of a compatible service.
package s3

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"net"
	"net/http"
	"net/url"
	"path"
	"strings"
	"sync/atomic"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/s3utils"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/cloudio/internal/digest"
	"github.com/fmsrfs/fmsrfs/cloudio/internal/lend"
	"github.com/fmsrfs/fmsrfs/cloudio/internal/report"
	"github.com/fmsrfs/fmsrfs/cloudio/internal/web"
	"github.com/fmsrfs/fmsrfs/internal/base/versioned"
)

const defaultRegion = "us-east-1"

// Config says where the objects are, and who asks.
type Config struct {
	Bucket   string
	Prefix   string // optional; a pseudo-directory within the bucket
	Endpoint string // optional; such as https://s3.example.net, and Amazon's if empty
	Region   string // optional; without one, no bucket is made at Amazon
	// Addressing is "path" or "virtual", which puts the bucket in the host name. It is optional.
	Addressing string

	// Credentials must yield a key: no request is ever anonymous.
	Credentials *credentials.Credentials

	CAFile       string        // optional; replaces the system's authorities
	StallTimeout time.Duration // optional; how long a transfer may make no progress
}

type store struct {
	bucket      string
	prefix      string // empty, or ends in a slash
	endpoint    url.URL
	address     url.URL // the bucket's, without a final slash
	region      string
	regionless  bool // Amazon would choose one
	credentials *credentials.Credentials
	transport   interface {
		http.RoundTripper
		Close() error
	}

	// unconditional is set once the service has refused If-None-Match.
	unconditional atomic.Bool
	// listsByMarker is set once it has shown that it knows only the first form of listing.
	listsByMarker atomic.Bool
	keepsVersions atomic.Bool
}

// New returns the Store, without contacting anyone.
func New(config Config) (cloudio.Store, error) {
	if config.Credentials == nil {
		return nil, errors.New("no credentials")
	}

	endpoint, err := web.ParseEndpoint("the endpoint", cmp.Or(config.Endpoint, amazon(config.Region)))
	if err != nil {
		return nil, err
	}

	transport, err := web.NewTransport(config.CAFile, config.StallTimeout)
	if err != nil {
		return nil, err
	}

	// An endpoint that names its region is the more particular choice.
	region := cmp.Or(s3utils.GetRegionFromURL(*endpoint), config.Region)

	return &store{
		regionless:  region == "" && s3utils.IsAmazonEndpoint(*endpoint) || config.Region+config.Endpoint == "",
		bucket:      config.Bucket,
		prefix:      strings.TrimPrefix(strings.Trim(config.Prefix, "/")+"/", "/"),
		endpoint:    *endpoint,
		address:     bucketAddress(*endpoint, config.Bucket, config.Addressing),
		region:      cmp.Or(region, defaultRegion),
		credentials: config.Credentials,
		transport:   transport,
	}, nil
}

func amazon(region string) string {
	endpoint := "https://s3." + cmp.Or(region, defaultRegion) + ".amazonaws.com"
	if strings.HasPrefix(region, "cn-") {
		endpoint += ".cn"
	}

	return endpoint
}

// bucketAddress puts the bucket in the host name only on request, or for the services known to
// want that. A path works with any other, and needs no wildcard in the DNS.
func bucketAddress(endpoint url.URL, bucket, addressing string) url.URL {
	endpoint.Path = strings.TrimSuffix(endpoint.Path, "/")

	hasName := net.ParseIP(endpoint.Hostname()) == nil
	if (addressing == "virtual" && hasName) || (addressing != "path" && s3utils.IsVirtualHostSupported(endpoint, bucket)) {
		endpoint.Host = bucket + "." + endpoint.Host
	} else {
		endpoint.Path += "/" + bucket
	}

	return endpoint
}

func (s *store) Create(ctx context.Context) error { return s.create(ctx, false) }

func (s *store) create(ctx context.Context, lockable bool) error {
	// Looking first lets a key that may not make buckets use one that exists.
	err := s.list(ctx, listOptions(s.prefix, 1), func(minio.ObjectInfo) error { return errEnough })

	switch {
	case errors.Is(err, errEnough):
		err = nil
	case errors.Is(err, cloudio.ErrMissing) && s.regionless:
		err = report.Denied("the bucket does not exist, and no region is named for it; add region=R to the server's URL")
	case errors.Is(err, cloudio.ErrMissing):
		err = s.call(ctx, func(ctx context.Context, c *minio.Core) error {
			return c.MakeBucket(ctx, s.bucket, minio.MakeBucketOptions{Region: s.region, ObjectLocking: lockable})
		})
	}

	// Two servers of an archive may share a bucket, and be created at once.
	if errors.Is(err, errBucketOwned) {
		return nil
	}

	return s.failure(ctx, "create", "", err)
}

func (s *store) Put(ctx context.Context, name string, data []byte) error {
	return s.failure(ctx, "put", name, s.put(ctx, name, data, minio.PutObjectOptions{}))
}

// PutNew implements cloudio.ExclusiveStore.
func (s *store) PutNew(ctx context.Context, name string, data []byte) error {
	return s.putNew(ctx, name, data, minio.PutObjectOptions{})
}

func (s *store) putNew(ctx context.Context, name string, data []byte, options minio.PutObjectOptions) error {
	if s.unconditional.Load() {
		return errors.ErrUnsupported
	}

	options.SetMatchETagExcept("*")

	err := s.put(ctx, name, data, options)
	if errors.Is(err, errors.ErrUnsupported) {
		s.unconditional.Store(true)

		return err
	}

	return s.failure(ctx, "put", name, err)
}

func (s *store) put(ctx context.Context, name string, data []byte, options minio.PutObjectOptions) error {
	if err := cloudio.CheckName(name); err != nil {
		return report.Denied(err.Error())
	}

	// This has the server refuse an upload that was damaged on its way. Buckets
	// with Object Lock demand it, and it spares signing the payload.
	sum := digest.MD5(data)
	encoded := base64.StdEncoding.EncodeToString(sum[:])
	options.ContentType, options.DisableContentSha256 = "application/octet-stream", true

	loan := lend.New(data)
	defer loan.Recall()

	return s.call(ctx, func(ctx context.Context, c *minio.Core) error {
		_, err := c.PutObject(ctx, s.bucket, s.prefix+name, loan.Reader(), int64(len(data)), encoded, "", options)

		return err
	})
}

func (s *store) Get(ctx context.Context, name string, offset int64, buf []byte) (int, error) {
	return s.GetVersion(ctx, versioned.Version{Name: name}, offset, buf)
}

// GetVersion implements versioned.Dated.
func (s *store) GetVersion(ctx context.Context, v versioned.Version, offset int64, buf []byte) (int, error) {
	name := v.Name
	if err := cloudio.CheckRange(name, offset); err != nil {
		return 0, err
	}

	options := minio.GetObjectOptions{VersionID: v.ID}
	options.Set("Range", web.Range(offset, len(buf)))

	var n int
	err := s.call(ctx, func(ctx context.Context, c *minio.Core) error {
		body, info, _, err := c.GetObject(ctx, s.bucket, s.prefix+name, options)
		if err != nil {
			return err
		}
		defer body.Close()

		n, err = web.Fill(buf, body, info.Size)

		return err
	})

	return n, s.failure(ctx, "get", name, err)
}

func (s *store) Delete(ctx context.Context, name string) error {
	return s.DeleteVersion(ctx, versioned.Version{Name: name})
}

// DeleteVersion implements versioned.Bucket.
func (s *store) DeleteVersion(ctx context.Context, v versioned.Version) error {
	name := v.Name
	if err := cloudio.CheckName(name); err != nil {
		return err
	}

	err := s.call(ctx, func(ctx context.Context, c *minio.Core) error {
		return c.RemoveObject(ctx, s.bucket, s.prefix+name, minio.RemoveObjectOptions{VersionID: v.ID})
	})
	if errors.Is(err, cloudio.ErrMissing) {
		return nil
	}

	return s.failure(ctx, "delete", name, err)
}

func (s *store) Close() error { return s.transport.Close() }

func (s *store) failure(ctx context.Context, op, name string, err error) error {
	return report.Failure(ctx, op, "s3://"+path.Join(s.bucket, s.prefix, name), err)
}
