package s3

import (
	"cmp"
	"encoding/xml"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/cloudio/internal/report"
	"github.com/fmsrfs/fmsrfs/cloudio/internal/web"
	"github.com/fmsrfs/fmsrfs/internal/base/flow"
)

const (
	maxRefusal = 16 << 10
	// Services refuse a signature from about this far off.
	maxSkew = 5 * time.Minute
)

// refusal is read here, since the library makes up a NoSuchKey for a 404 that has none.
type refusal struct {
	minio.ErrorResponse
	request  *http.Request
	response *http.Response
}

func readRefusal(request *http.Request, response *http.Response) refusal {
	r := refusal{request: request, response: response}
	if err := xml.NewDecoder(io.LimitReader(response.Body, maxRefusal)).Decode(&r.ErrorResponse); err != nil {
		r.Code = ""
	}

	return r
}

func (r refusal) blamesKey() bool {
	return slices.Contains([]string{"ExpiredToken", "InvalidToken", "TokenRefreshRequired", "InvalidAccessKeyId", "SignatureDoesNotMatch"}, r.Code)
}

func (r refusal) err() error {
	detail, status := strings.TrimSuffix(r.Code+": "+r.Message, ": "), r.response.StatusCode
	words := strings.ToLower(r.Message)

	switch r.Code {
	case "":
		return web.Unexpected(r.response, "not an answer of S3")
	case "NoSuchKey", "NoSuchBucket", "NoSuchVersion":
		if status == http.StatusNotFound {
			return report.Missing(r.Code)
		}
	case "BucketAlreadyOwnedByYou":
		return errBucketOwned
	case "QuotaExceeded", "XMinioStorageFull", "XMinioAdminBucketQuotaExceeded":
		return report.Full(detail)
	case "InvalidObjectState":
		return report.Denied(r.Code + ": the object is in cold storage, such as Glacier; restore it, and keep the bucket in a class that can be read at once")
	case "RequestTimeTooSkewed":
		return report.Denied(r.Code + ": " + cmp.Or(r.skew(), "this machine's clock is wrong; set it"))
	case "InvalidAccessKeyId", "SignatureDoesNotMatch":
		return report.Denied(detail + "; " + cmp.Or(r.skew(), "check the access key and its secret, and that they are this service's"))
	case "ExpiredToken", "InvalidToken", "BucketAlreadyExists", "InvalidBucketName", "ObjectLocked":
		return report.Denied(detail)
	case "InvalidLocationConstraint", "IllegalLocationConstraintException", "InvalidRegion", "InvalidRegionName":
		return report.Denied(detail + "; set the region in the server's URL")
	case "AuthorizationHeaderMalformed":
		return report.Denied(fmt.Sprintf("%s; set region=%s in the server's URL", detail, cmp.Or(r.Region, "R")))
	case "SlowDown":
		return report.Of(r.busy(), web.Status(r.response)+": "+detail)
	case "AccessDenied":
		return r.denial(detail, words)
	}

	if status == http.StatusBadRequest && r.Code != "RequestTimeout" && r.Code != "BadDigest" && r.Code != "IncompleteBody" && r.concernsLock() {
		return report.Denied(detail + "; this needs a bucket with Object Lock, and a lock that allows it")
	}

	return web.Unexpected(r.response, detail)
}

func (r refusal) busy() error {
	if busy, ok := flow.IfBusy(r.response, cloudio.ErrUnreachable).(*flow.Busy); ok { //nolint:errorlint // it is not wrapped
		return busy
	}

	return &flow.Busy{Kind: cloudio.ErrUnreachable}
}

// denial tells Backblaze's caps and a wrong clock from a missing permission.
func (r refusal) denial(detail, words string) error {
	switch {
	case strings.Contains(words, "storage cap"):
		return report.Full(detail)
	case strings.Contains(words, "cap exceeded"):
		return report.Denied(detail)
	default:
		return report.Denied(web.Status(r.response) + ": " + detail + "; " + cmp.Or(r.skew(), "the key needs the permission "+r.permission()))
	}
}

func (r refusal) skew() string {
	theirs, err := http.ParseTime(r.response.Header.Get("Date"))
	if off := time.Since(theirs); err == nil && off.Abs() > maxSkew {
		return fmt.Sprintf("this machine's clock and the server's are %v apart; set the clock", off.Abs().Round(time.Minute))
	}

	return ""
}

func (r refusal) concernsLock() bool {
	query := r.request.URL.Query()
	return r.request.Header.Get("X-Amz-Object-Lock-Mode") != "" || query.Has("retention") || (r.request.Method == http.MethodDelete && query.Has("versionId"))
}

// permission names what a request takes at Amazon.
func (r refusal) permission() string {
	query, method := r.request.URL.Query(), r.request.Method

	switch onBucket := strings.HasSuffix(r.request.URL.Path, "/"); {
	case query.Has("versions"):
		return "s3:ListBucketVersions"
	case onBucket && method == http.MethodGet:
		return "s3:ListBucket"
	case onBucket:
		return "s3:CreateBucket"
	case query.Has("retention") && method == http.MethodGet:
		return "s3:GetObjectRetention"
	case query.Has("retention"):
		return "s3:PutObjectRetention"
	case method == http.MethodPut && r.concernsLock():
		return "s3:PutObject, with s3:PutObjectRetention"
	case method == http.MethodPut:
		return "s3:PutObject"
	case method == http.MethodDelete && query.Has("versionId"):
		return "s3:DeleteObjectVersion, unless the object is locked"
	case method == http.MethodDelete:
		return "s3:DeleteObject"
	case query.Has("versionId"):
		return "s3:GetObjectVersion"
	default:
		return "s3:GetObject, with s3:ListBucket to be told of an object that is missing"
	}
}
