package s3

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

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

// send makes a signed request about an object, or about the bucket if name is empty.
func (s *store) send(ctx context.Context, name string, request web.Request) (*http.Response, error) {
	client := &http.Client{Transport: s.transport, Timeout: credentialsTimeout}

	key, err := s.credentials.GetWithContext(&credentials.CredContext{Client: client, Context: ctx})
	if err != nil {
		return nil, report.Denied("get credentials: " + err.Error())
	}
	if key.AccessKeyID == "" || key.SecretAccessKey == "" {
		return nil, report.Denied("the credentials lack an access key or its secret; set both")
	}

	target := s.address
	target.Path += "/"
	if name != "" {
		target.Path += s.prefix + name
	}
	target.RawPath = s3utils.EncodePath(target.Path) // as the signer spells it

	response, err := s.transport.Send(ctx, target, request, func(r *http.Request) {
		r.Header.Set("X-Amz-Content-Sha256", payloadHash(request))
		*r = *signer.SignV4(*r, key.AccessKeyID, key.SecretAccessKey, key.SessionToken, s.region)
	})

	// The key may have been renewed at its source since it was read.
	if err == nil && (response.StatusCode == http.StatusForbidden || response.StatusCode == http.StatusBadRequest) {
		s.credentials.Expire()
	}

	return response, err
}

func payloadHash(request web.Request) string {
	if request.Header.Get("Content-Md5") != "" {
		return "UNSIGNED-PAYLOAD" // but the MD5 is signed
	}
	sum := sha256.Sum256(request.Body)

	return hex.EncodeToString(sum[:])
}

func empty(response *http.Response) bool {
	_, err := io.CopyN(io.Discard, response.Body, 1)

	return errors.Is(err, io.EOF)
}

// refusal is the body of S3's errors. Its Code is empty for any other body.
type refusal struct {
	XMLName xml.Name `xml:"Error"`
	Code    string
	Message string
	Region  string
}

func readRefusal(response *http.Response) refusal {
	var r refusal
	if err := xml.NewDecoder(io.LimitReader(response.Body, maxRefusal)).Decode(&r); err != nil {
		return refusal{}
	}

	return r
}

func unexpected(response *http.Response) error {
	return readRefusal(response).asError(response)
}

func (r refusal) asError(response *http.Response) error {
	detail := r.Code + ": " + r.Message

	switch r.Code {
	case "":
		return web.Unexpected(response, "not an answer of S3")
	case "NoSuchKey", "NoSuchBucket":
		if response.StatusCode == http.StatusNotFound {
			return report.Missing(r.Code)
		}
	case "InvalidObjectState":
		return report.Denied("the object is in cold storage; restore it, and keep the bucket in a class that can be read at once")
	case "ExpiredToken", "InvalidToken", "BucketAlreadyExists", "InvalidBucketName", "InvalidLocationConstraint":
		return report.Denied(detail)
	case "AuthorizationHeaderMalformed":
		return report.Denied(fmt.Sprintf("%s; set region=%s in the server's URL", detail, r.Region))
	}

	return web.Unexpected(response, detail)
}
