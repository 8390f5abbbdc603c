package dial

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"strings"

	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/s3utils"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/cloudio/s3"
	"github.com/fmsrfs/fmsrfs/internal/servers/awsprofile"
)

// A region becomes part of a host name.
var regionPattern = regexp.MustCompile(`^[A-Za-z0-9_-]*$`)

var errRegion = errors.New("a region has only letters, digits and dashes: write it like eu-west-1")

func init() {
	schemes["s3"] = scheme{
		form:      "s3://BUCKET[/PREFIX][?endpoint=URL&region=R]",
		params:    []string{"endpoint", "region", "profile", "role"},
		normalize: normalizeS3,
		account:   s3Account,
		open:      openS3,
	}
}

func normalizeS3(p *place) error {
	if strings.Contains(p.host, ":") {
		return errors.New("an s3 URL starts with the bucket: write s3://BUCKET?endpoint=https://HOST:PORT")
	}
	if err := s3utils.CheckValidBucketName(p.host); err != nil {
		return fmt.Errorf("bucket %q: %w", p.host, err)
	}

	switch role := p.params.Get("role"); {
	case role != "" && role != "instance":
		return errors.New("the only role is role=instance; for another, use profile=NAME")
	case role != "" && p.params.Has("profile"):
		return errors.New("an s3 URL takes either a role or a profile: remove one")
	case !regionPattern.MatchString(p.params.Get("region")):
		return errRegion
	case !p.params.Has("endpoint"):
		return nil
	}

	endpoint, err := normalizeEndpoint(p.params.Get("endpoint"))
	p.params.Set("endpoint", endpoint)

	return err
}

func normalizeEndpoint(text string) (string, error) {
	if !strings.Contains(text, "://") {
		text = "https://" + text
	}
	if strings.Contains(text, "@") {
		return "", errSecret
	}

	u, err := url.Parse(text)
	if err != nil || (u.Scheme != "http" && u.Scheme != "https") || u.Hostname() == "" || strings.ContainsAny(text, "?#") {
		return "", errors.New("malformed endpoint: write endpoint=https://HOST[:PORT]")
	}

	defaultPort := ":443"
	if u.Scheme == "http" {
		defaultPort = ":80"
	}
	u.Host = strings.TrimSuffix(strings.ToLower(u.Host), defaultPort)

	return strings.TrimRight(u.String(), "/"), nil
}

// s3Account rests on buckets' names being unique at an endpoint. Where the URL
// has none, the variables decide.
func s3Account(p place) string {
	return s3Endpoint(p, newVariables(p, nil))
}

func s3Endpoint(p place, v variables) string {
	return cmp.Or(p.params.Get("endpoint"), v.get("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"))
}

// openS3 takes each setting from the URL, or else from the variables, or else from the profile, as Amazon's tools do.
func openS3(p place, v variables) (cloudio.Store, error) {
	source := awsprofile.Source{
		Name:     cmp.Or(p.params.Get("profile"), v.get("AWS_PROFILE", "AWS_DEFAULT_PROFILE")),
		Variable: func(name string) string { return v.get(name) },
		Endpoint: p.params.Get("endpoint"), Region: p.params.Get("region"),
		// With a prefix or a key of its own, the server is another provider's than the default profile.
		NoDefault: v.prefix != "" || v.hasOwnSecret(),
	}

	settings, err := source.Settings()
	if err != nil {
		return nil, err
	}
	if !regionPattern.MatchString(settings.Region) {
		return nil, errRegion
	}

	key, err := s3Credentials(p, v, source)
	if err != nil {
		return nil, err
	}

	return s3.New(s3.Config{
		Bucket: p.host, Prefix: p.path, Credentials: key,
		Endpoint: settings.Endpoint, Region: settings.Region, Addressing: settings.Addressing, CAFile: settings.CAFile,
	})
}

// s3Credentials has no chain of fallbacks: a key is used only for the server
// that it was given for, and the instance's metadata only when the URL asks.
func s3Credentials(p place, v variables, profile awsprofile.Source) (*credentials.Credentials, error) {
	id, secret := v.get("AWS_ACCESS_KEY_ID"), v.secret("AWS_SECRET_ACCESS_KEY")

	switch {
	case p.params.Has("role"):
		return credentials.NewIAM(""), nil
	case p.params.Has("profile") || v.configured["AWS_PROFILE"] != "":
		return profile.Credentials(), nil
	case id != "" && secret != "":
		return credentials.NewStaticV4(id, secret, v.secret("AWS_SESSION_TOKEN")), nil
	case profile.Name != "":
		return profile.Credentials(), nil
	default:
		return nil, fmt.Errorf("%w, or add profile=NAME to the URL", v.lacking("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"))
	}
}
