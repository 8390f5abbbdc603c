// Package s3 is the Store on a bucket of Amazon S3, or of a compatible service.
package s3

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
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
)

const defaultRegion = "us-east-1"

// Config says where the objects are, and who asks.
type Config struct {
	Bucket   string
	Prefix   string // optional; a pseudo-directory within the bucket
	Endpoint string // optional; such as https://s3.example.net, and Amazon's if empty
	Region   string // optional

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
	credentials *credentials.Credentials
	transport   interface {
		http.RoundTripper
		Close() error
	}

	// unconditional is set once the service has refused If-None-Match.
	unconditional atomic.Bool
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

	return &store{
		bucket:      config.Bucket,
		prefix:      strings.TrimPrefix(strings.Trim(config.Prefix, "/")+"/", "/"),
		endpoint:    *endpoint,
		address:     bucketAddress(*endpoint, config.Bucket),
		region:      cmp.Or(config.Region, s3utils.GetRegionFromURL(*endpoint), defaultRegion),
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

// bucketAddress puts the bucket in the host name only for the services known to
// want that. A path works with any other, and needs no wildcard in the DNS.
func bucketAddress(endpoint url.URL, bucket string) url.URL {
	endpoint.Path = strings.TrimSuffix(endpoint.Path, "/")

	if s3utils.IsVirtualHostSupported(endpoint, bucket) {
		endpoint.Host = bucket + "." + endpoint.Host
	} else {
		endpoint.Path += "/" + bucket
	}

	return endpoint
}

func (s *store) Create(ctx context.Context) error {
	// Looking first lets a key that may not make buckets use one that exists.
	err := s.call(ctx, func(ctx context.Context, c *minio.Core) error {
		for object := range c.ListObjectsIter(ctx, s.bucket, listOptions(s.prefix, 1)) {
			return object.Err
		}

		return nil
	})
	if errors.Is(err, cloudio.ErrMissing) {
		err = s.call(ctx, func(ctx context.Context, c *minio.Core) error {
			return c.MakeBucket(ctx, s.bucket, minio.MakeBucketOptions{Region: s.region})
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
	if s.unconditional.Load() {
		return errors.ErrUnsupported
	}

	var options minio.PutObjectOptions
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
	if err := cloudio.CheckRange(name, offset); err != nil {
		return 0, err
	}

	var options minio.GetObjectOptions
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

func (s *store) List(ctx context.Context, dir string, visit func(cloudio.Object) error) error {
	return web.List(s.prefix, dir, visit, func(listing *web.Listing) error {
		return s.failure(ctx, "list", dir, s.list(ctx, listing))
	})
}

func (s *store) list(ctx context.Context, listing *web.Listing) error {
	return s.call(ctx, func(ctx context.Context, c *minio.Core) error {
		for object := range c.ListObjectsIter(ctx, s.bucket, listOptions(s.prefix+listing.Dir, 0)) {
			if object.Err != nil {
				return object.Err
			}
			if err := listing.Add(object.Key, object.Size); err != nil {
				return err
			}
		}

		return nil
	})
}

// A pageSize of zero leaves it to the server.
func listOptions(prefix string, pageSize int) minio.ListObjectsOptions {
	return minio.ListObjectsOptions{Prefix: prefix, MaxKeys: pageSize, Recursive: true, FetchOwner: new(false)}
}

func (s *store) Delete(ctx context.Context, name string) error {
	if err := cloudio.CheckName(name); err != nil {
		return err
	}

	err := s.call(ctx, func(ctx context.Context, c *minio.Core) error {
		return c.RemoveObject(ctx, s.bucket, s.prefix+name, minio.RemoveObjectOptions{})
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
