package s3

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/s3utils"
	"github.com/minio/minio-go/v7/pkg/signer"

	"github.com/fmsrfs/fmsrfs/cloudio/internal/report"
	"github.com/fmsrfs/fmsrfs/cloudio/internal/web"
)

const (
	credentialsTimeout = 10 * time.Second
)

var errBucketOwned = errors.New("the bucket exists already")

// call runs op with a client of its own, which is cheap: connections are pooled
// in the transport. The key is fetched here, as the library would go on without one.
func (s *store) call(ctx context.Context, op func(context.Context, *minio.Core) error) error {
	client := &http.Client{Transport: s.transport, Timeout: credentialsTimeout}

	key, err := s.credentials.GetWithContext(&credentials.CredContext{Client: client, Context: ctx})
	if _, passing := errors.AsType[*url.Error](err); passing {
		return errors.New("get credentials: " + err.Error())
	} else if err != nil {
		return report.Denied("get credentials: " + err.Error())
	}
	if key.AccessKeyID == "" || key.SecretAccessKey == "" {
		return report.Denied("the credentials lack an access key or its secret; set both")
	}

	pages := web.Pages{}
	check := func(request *http.Request, response *http.Response, document []byte) error {
		s.noteVersioning(response.Header)
		return s.check(request, response, document, pages)
	}

	guard := &web.Guard{Check: check, Send: func(request *http.Request) (*http.Response, error) {
		return s.transport.RoundTrip(s.readdress(request, key))
	}}
	core, err := minio.NewCore(s.endpoint.Host, &minio.Options{
		Creds:  credentials.NewStaticV4(key.AccessKeyID, key.SecretAccessKey, key.SessionToken),
		Secure: s.endpoint.Scheme == "https", Region: s.region, BucketLookup: minio.BucketLookupPath,
		Transport: guard, MaxRetries: 1,
	})
	if err != nil {
		return report.Denied(err.Error() + "; correct the endpoint")
	}

	return guard.Run(ctx, func(ctx context.Context) error { return op(ctx, core) })
}

// readdress holds a request to the bucket's address. The library knows no endpoint
// with a path, and replaces Amazon's host names with those of its own table.
func (s *store) readdress(request *http.Request, key credentials.Value) *http.Request {
	path := s.address.Path + strings.TrimPrefix(request.URL.Path, "/"+s.bucket)
	if request.URL.Host == s.address.Host && request.URL.Path == path {
		return request
	}

	request.Host, request.URL.Host = s.address.Host, s.address.Host
	request.URL.Path, request.URL.RawPath = path, s3utils.EncodePath(path)

	expect := request.Header["Expect"] // stays unsigned, since a proxy may drop it
	request.Header.Del("Expect")
	request = signer.SignV4(*request, key.AccessKeyID, key.SecretAccessKey, key.SessionToken, s.region)
	request.Header["Expect"] = expect

	return request
}

// check is stricter than the library, which takes any 200 for success and any 404
// for a missing object.
func (s *store) check(request *http.Request, response *http.Response, document []byte, pages web.Pages) error {
	query := request.URL.Query()
	makesBucket := request.Method == http.MethodPut && strings.HasSuffix(request.URL.Path, "/")

	switch status, method := response.StatusCode, request.Method; {
	case request.Header.Get("If-None-Match") != "" && (status == http.StatusNotImplemented || status == http.StatusBadRequest):
		return errors.ErrUnsupported // if a 400 has another cause, the plain Put shows it
	case query.Has("versions") && status == http.StatusNotImplemented:
		return errors.ErrUnsupported
	case request.Header.Get("Range") != "":
		if web.HasRange(response) {
			return nil
		}
	case method == http.MethodGet && status == http.StatusOK && query.Has("retention"):
		return nil
	case method == http.MethodGet && status == http.StatusOK:
		return checkPage(document, query, pages)
	case len(document) > 0 && !makesBucket: // a login page says 200 too, but has a body
	case method == http.MethodDelete && (status == http.StatusOK || status == http.StatusNoContent):
		response.StatusCode = http.StatusNoContent // the only success that the library knows
		return nil
	case method == http.MethodPut && query.Has("retention") && status < http.StatusMultipleChoices:
		return nil
	case method == http.MethodPut && status == http.StatusOK:
		if makesBucket || response.Header.Get("Etag") != "" {
			return nil
		}
	}

	r := readRefusal(request, response)
	if r.blamesKey() {
		s.credentials.Expire() // it may have been renewed at its source
	}

	return r.err()
}
