package awsprofile

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os/exec"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/config"
	static "github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/credentials/processcreds"
	"github.com/aws/aws-sdk-go-v2/credentials/ssocreds"
	"github.com/aws/aws-sdk-go-v2/credentials/stscreds"
	"github.com/aws/aws-sdk-go-v2/service/sso"
	"github.com/aws/aws-sdk-go-v2/service/ssooidc"
	"github.com/aws/aws-sdk-go-v2/service/sts"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/fmsrfs/fmsrfs/internal/base/secrets"
)

const (
	// A key is renewed this long before it ends, or halfway if it is shorter.
	renewalMargin = 5 * time.Minute
	// A failure stands for this long, so that a command or a login is not repeated for each request.
	failureLife = 5 * time.Second
)

// Credentials returns the profile's key. The files are read again each time that it is renewed.
func (s Source) Credentials() *credentials.Credentials { return credentials.New(&provider{source: s}) }

// provider is a credentials.Provider. Its user has it make one call at a time.
type provider struct {
	source Source
	// renewAt is zero for a key that lasts.
	renewAt time.Time

	failure  error
	failedAt time.Time
}

func (p *provider) IsExpired() bool { return !p.renewAt.IsZero() && time.Now().After(p.renewAt) }

func (p *provider) Retrieve() (credentials.Value, error) {
	return p.RetrieveWithCredContext(&credentials.CredContext{Client: http.DefaultClient})
}

func (p *provider) RetrieveWithCredContext(call *credentials.CredContext) (credentials.Value, error) {
	if time.Since(p.failedAt) < failureLife {
		return credentials.Value{}, p.failure
	}

	ctx := cmp.Or(call.Context, context.Background())
	key, err := p.source.retrieve(ctx, call.Client)
	if err != nil {
		if _, passing := errors.AsType[*url.Error](err); !passing && ctx.Err() == nil {
			p.failure, p.failedAt = err, time.Now()
		}
		return credentials.Value{}, err
	}

	if p.renewAt = (time.Time{}); key.CanExpire {
		p.renewAt = key.Expires.Add(-min(renewalMargin, time.Until(key.Expires)/2))
	}
	return credentials.Value{AccessKeyID: key.AccessKeyID, SecretAccessKey: key.SecretAccessKey, SessionToken: key.SessionToken}, nil
}

func (s Source) retrieve(ctx context.Context, client *http.Client) (key aws.Credentials, err error) {
	p, err := s.load()
	if err != nil {
		return key, err
	}

	chain, err := chain{p, client}.of(&p.SharedConfig)
	if err == nil {
		key, err = chain.Retrieve(ctx)
	}
	if err != nil {
		return key, fmt.Errorf("AWS profile %q: %w", p.Profile, err)
	}
	return key, nil
}

// chain puts the SDK's providers together. Its own way would read the process's variables,
// which may be another server's, and end at the machine's role.
type chain struct {
	profile
	client *http.Client
}

func (c chain) of(link *config.SharedConfig) (base aws.CredentialsProvider, err error) {
	switch {
	case link.MFASerial != "" && link.RoleARN != "":
		return nil, errors.New("mfa_serial is not supported, since nobody is there to type a code; use credential_process")
	case link.Source != nil:
		base, err = c.of(link.Source)
	case link.Credentials.HasKeys():
		base = static.StaticCredentialsProvider{Value: link.Credentials}
	case link.CredentialSource == "Environment":
		variable := c.given.Variable
		base = static.NewStaticCredentialsProvider(variable("AWS_ACCESS_KEY_ID"), variable("AWS_SECRET_ACCESS_KEY"), variable("AWS_SESSION_TOKEN"))
	case link.CredentialSource != "":
		return nil, fmt.Errorf("credential_source = %s is not supported; role=instance in the URL takes the machine's own role", link.CredentialSource)
	case link.WebIdentityTokenFile != "":
		return stscreds.NewWebIdentityRoleProvider(c.sts(nil), link.RoleARN, stscreds.IdentityTokenFile(link.WebIdentityTokenFile),
			func(o *stscreds.WebIdentityRoleOptions) { o.RoleSessionName = link.RoleSessionName }), nil
	case link.SSOSession != nil || link.SSOStartURL != "":
		base, err = c.signOn(link)
	case link.CredentialProcess != "":
		base = process(cmp.Or(c.given.lines(link.Profile)["credential_process"], link.CredentialProcess))
	case link.LoginSession != "":
		return nil, errors.New("login_session is not supported; use `aws configure export-credentials --format process` as a credential_process")
	default:
		return nil, errors.New("the credentials lack an access key or its secret; set both")
	}
	if err != nil || link.RoleARN == "" {
		return base, err
	}

	return stscreds.NewAssumeRoleProvider(c.sts(base), link.RoleARN, func(o *stscreds.AssumeRoleOptions) {
		o.RoleSessionName, o.ExternalID = link.RoleSessionName, optional(link.ExternalID)
		o.Duration = cmp.Or(aws.ToDuration(link.RoleDurationSeconds), time.Hour)
	}), nil
}

// sts asks a service other than Amazon's at its own address, where those keep their roles.
func (c chain) sts(key aws.CredentialsProvider) *sts.Client {
	endpoint := c.endpoint("sts")
	if own := cmp.Or(c.given.Endpoint, c.endpoint("s3")); !strings.Contains(own, ".amazonaws.com") {
		endpoint = cmp.Or(endpoint, own)
	}

	return sts.New(sts.Options{
		Region: cmp.Or(c.region(), "us-east-1"), BaseEndpoint: optional(endpoint), Credentials: key, HTTPClient: c.client, RetryMaxAttempts: 2,
	})
}

func (c chain) signOn(link *config.SharedConfig) (aws.CredentialsProvider, error) {
	region, start, cached := link.SSORegion, link.SSOStartURL, link.SSOStartURL
	if session := link.SSOSession; session != nil {
		region, start, cached = session.SSORegion, session.SSOStartURL, session.Name
	}

	path, err := ssocreds.StandardCachedTokenFilepath(cached)
	if err != nil {
		return nil, err
	}

	portal := sso.New(sso.Options{Region: region, BaseEndpoint: optional(c.endpoint("sso")), HTTPClient: c.client, RetryMaxAttempts: 2})
	signedOn := ssocreds.New(portal, link.SSOAccountID, link.SSORoleName, start, func(o *ssocreds.Options) {
		if o.CachedTokenFilepath = path; link.SSOSession != nil {
			renewer := ssooidc.New(ssooidc.Options{Region: region, BaseEndpoint: optional(c.endpoint("sso_oidc")), HTTPClient: c.client, RetryMaxAttempts: 2})
			o.SSOTokenProvider = ssocreds.NewSSOTokenProvider(renewer, path)
		}
	})

	return aws.CredentialsProviderFunc(func(ctx context.Context) (aws.Credentials, error) {
		key, err := signedOn.Retrieve(ctx)
		if err != nil {
			err = fmt.Errorf("its SSO sign-on failed, so run `aws sso login`: %w", err)
		}
		return key, err
	}), nil
}

// process runs a command without the servers' secrets and without the terminal.
func process(line string) aws.CredentialsProvider {
	return aws.CredentialsProviderFunc(func(ctx context.Context) (aws.Credentials, error) {
		var complaints bytes.Buffer
		build := func(ctx context.Context) (*exec.Cmd, error) {
			command := exec.CommandContext(ctx, "/bin/sh", "-c", line)
			command.Env, command.Stderr, command.WaitDelay = secrets.Environment(), &complaints, time.Second
			return command, nil
		}

		key, err := processcreds.NewProviderCommand(processcreds.NewCommandBuilderFunc(build)).Retrieve(ctx)
		if exit, failed := errors.AsType[*exec.ExitError](err); failed {
			return key, fmt.Errorf("its credential_process failed (%w): %s", exit, &complaints)
		} else if err != nil { // the SDK's error would quote the output
			return key, errors.New("its credential_process did not print JSON with Version 1, an AccessKeyId and a SecretAccessKey")
		}
		return key, nil
	})
}

func optional(text string) *string {
	if text == "" {
		return nil
	}
	return &text
}
