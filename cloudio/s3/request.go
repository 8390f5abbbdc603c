package s3

import (
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net/http"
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
	maxRefusal         = 16 << 10
)

var errBucketOwned = errors.New("the bucket exists already")

// call runs op with a client of its own, which is cheap: connections are pooled
// in the transport. The key is fetched here, as the library would go on without one.
func (s *store) call(ctx context.Context, op func(context.Context, *minio.Core) error) error {
	client := &http.Client{Transport: s.transport, Timeout: credentialsTimeout}

	key, err := s.credentials.GetWithContext(&credentials.CredContext{Client: client, Context: ctx})
	if err != nil {
		return report.Denied("get credentials: " + err.Error())
	}
	if key.AccessKeyID == "" || key.SecretAccessKey == "" {
		return report.Denied("the credentials lack an access key or its secret; set both")
	}

	guard := &web.Guard{Check: s.check, Send: func(request *http.Request) (*http.Response, error) {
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
func (s *store) check(request *http.Request, response *http.Response, document []byte) error {
	makesBucket := request.Method == http.MethodPut && strings.HasSuffix(request.URL.Path, "/")

	switch status, method := response.StatusCode, request.Method; {
	case request.Header.Get("If-None-Match") != "" && (status == http.StatusNotImplemented || status == http.StatusBadRequest):
		return errors.ErrUnsupported // if a 400 has another cause, the plain Put shows it
	case status == http.StatusForbidden, status == http.StatusBadRequest:
		s.credentials.Expire() // the key may have been renewed at its source

	case request.Header.Get("Range") != "":
		if web.HasRange(response) {
			return nil
		}

	case method == http.MethodGet && status == http.StatusOK:
		return checkPage(document, request.URL.Query().Get("continuation-token"))

	case len(document) > 0 && !makesBucket: // a login page says 200 too, but has a body

	case method == http.MethodDelete && (status == http.StatusOK || status == http.StatusNoContent):
		response.StatusCode = http.StatusNoContent // the only success that the library knows

		return nil

	case method == http.MethodPut && status == http.StatusOK:
		if makesBucket || response.Header.Get("Etag") != "" {
			return nil
		}
	}

	return unexpected(response)
}

// checkPage insists on the root element, or any web page would be an empty
// listing, and on a new token, or the library would list for ever.
func checkPage(document []byte, token string) error {
	var page struct {
		XMLName               xml.Name `xml:"ListBucketResult"`
		IsTruncated           bool
		NextContinuationToken string
	}
	if err := xml.Unmarshal(document, &page); err != nil {
		return fmt.Errorf("the answer is not a listing: %w", err)
	}
	if page.IsTruncated && (page.NextContinuationToken == "" || page.NextContinuationToken == token) {
		return errors.New("the listing is cut short, without a way to go on")
	}

	return nil
}

// unexpected reads the refusal itself: the library makes up a NoSuchKey for a 404
// that has none.
func unexpected(response *http.Response) error {
	var r minio.ErrorResponse
	if err := xml.NewDecoder(io.LimitReader(response.Body, maxRefusal)).Decode(&r); err != nil {
		r.Code = ""
	}
	detail := r.Code + ": " + r.Message

	switch r.Code {
	case "":
		return web.Unexpected(response, "not an answer of S3")
	case "NoSuchKey", "NoSuchBucket":
		if response.StatusCode == http.StatusNotFound {
			return report.Missing(r.Code)
		}
	case "BucketAlreadyOwnedByYou":
		return errBucketOwned
	case "QuotaExceeded", "XMinioStorageFull", "XMinioAdminBucketQuotaExceeded":
		return report.Full(detail)
	case "InvalidObjectState":
		return report.Denied("the object is in cold storage; restore it, and keep the bucket in a class that can be read at once")
	case "ExpiredToken", "InvalidToken", "BucketAlreadyExists", "InvalidBucketName", "InvalidLocationConstraint":
		return report.Denied(detail)
	case "AuthorizationHeaderMalformed":
		return report.Denied(fmt.Sprintf("%s; set region=%s in the server's URL", detail, r.Region))
	}

	return web.Unexpected(response, detail)
}
