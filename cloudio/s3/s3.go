// Package s3 is the Store on a bucket of Amazon S3, or of a compatible service.
package s3

import (
	"cmp"
	"context"
	"crypto/md5"
	"encoding/base64"
	"encoding/xml"
	"errors"
	"net/http"
	"net/url"
	"path"
	"strings"
	"time"

	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/s3utils"

	"github.com/fmsrfs/fmsrfs/cloudio"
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
	prefix      string  // empty, or ends in a slash
	address     url.URL // the bucket's, without a final slash
	region      string
	credentials *credentials.Credentials
	transport   *web.Transport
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
	_, err := s.fetchPage(ctx, url.Values{"prefix": {s.prefix}, "max-keys": {"1"}})
	if errors.Is(err, cloudio.ErrMissing) {
		err = s.makeBucket(ctx)
	}

	return s.failure(ctx, "create", "", err)
}

func (s *store) makeBucket(ctx context.Context) (err error) {
	type configuration struct {
		XMLName xml.Name `xml:"http://s3.amazonaws.com/doc/2006-03-01/ CreateBucketConfiguration"`
		Region  string   `xml:"LocationConstraint"`
	}

	request := web.Request{Method: http.MethodPut}
	if s.region != defaultRegion {
		if request.Body, err = xml.Marshal(configuration{Region: s.region}); err != nil {
			return err
		}
	}

	response, err := s.send(ctx, "", request)
	if err != nil {
		return err
	}
	defer web.Discard(response)

	if response.StatusCode == http.StatusOK {
		return nil
	}

	// Two servers of an archive may share a bucket, and be created at once.
	if refusal := readRefusal(response); refusal.Code != "BucketAlreadyOwnedByYou" {
		return refusal.asError(response)
	}

	return nil
}

func (s *store) Put(ctx context.Context, name string, data []byte) error {
	if err := cloudio.CheckName(name); err != nil {
		return err
	}

	// This has the server refuse an upload that was damaged on its way. Buckets
	// with Object Lock demand it, and it spares signing the payload.
	sum := md5.Sum(data)
	header := http.Header{
		"Content-Md5":  {base64.StdEncoding.EncodeToString(sum[:])},
		"Content-Type": {"application/octet-stream"},
	}

	response, err := s.send(ctx, name, web.Request{Method: http.MethodPut, Header: header, Body: data})
	if err != nil {
		return s.failure(ctx, "put", name, err)
	}
	defer web.Discard(response)

	// A login page says 200 too, but has a body.
	if response.StatusCode != http.StatusOK || response.Header.Get("Etag") == "" || !empty(response) {
		err = unexpected(response)
	}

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
	n, err := web.ReadRange(response, offset, buf)

	return n, s.failure(ctx, "get", name, err)
}

func (s *store) Delete(ctx context.Context, name string) error {
	if err := cloudio.CheckName(name); err != nil {
		return err
	}

	response, err := s.send(ctx, name, web.Request{Method: http.MethodDelete})
	if err != nil {
		return s.failure(ctx, "delete", name, err)
	}
	defer web.Discard(response)

	if response.StatusCode == http.StatusNoContent || (response.StatusCode == http.StatusOK && empty(response)) {
		return nil
	}
	if err = unexpected(response); errors.Is(err, cloudio.ErrMissing) {
		return nil
	}

	return s.failure(ctx, "delete", name, err)
}

func (s *store) Close() error { return s.transport.Close() }

func (s *store) failure(ctx context.Context, op, name string, err error) error {
	return report.Failure(ctx, op, "s3://"+path.Join(s.bucket, s.prefix, name), err)
}
