package swift

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	ncw "github.com/ncw/swift/v2"

	"github.com/fmsrfs/fmsrfs/cloudio/internal/report"
	"github.com/fmsrfs/fmsrfs/cloudio/internal/web"
)

const loginTimeout = time.Minute

// Login holds the credentials of Swift's own v1 authentication, or of Keystone v3.
type Login struct {
	URL      string
	User     string
	Password string // or v1's key

	// Keystone is nil for v1.
	Keystone *Keystone
}

// Keystone holds what a Keystone v3 login has besides a user and a password. An
// application credential takes the place of the password and the project.
type Keystone struct {
	UserID                         string
	UserDomain, UserDomainID       string
	Project, ProjectID             string
	ProjectDomain, ProjectDomainID string

	CredentialID, CredentialName, CredentialSecret string

	Region    string
	Interface string // public if empty
}

// session is what a login grants.
type session struct {
	storage string
	token   string
	// regions are those that the login could have led to.
	regions []string
}

func (l Login) perform(ctx context.Context, transport http.RoundTripper) (*session, error) {
	ctx, cancel := context.WithTimeout(ctx, loginTimeout)
	defer cancel()

	// Refusals pass, since the library answers some with another form of the login.
	var regions []string
	guard := &web.Guard{Send: transport.RoundTrip, Check: func(_ *http.Request, _ *http.Response, document []byte) error {
		regions = l.regionsIn(document)
		return nil
	}}

	connection := l.connection()
	connection.Transport = guard
	connection.ConnectTimeout = 2 * loginTimeout // the context ends first

	if err := guard.Run(ctx, connection.Authenticate); err != nil {
		return nil, l.explain(err, connection.AuthToken != "")
	}

	storage, err := web.ParseEndpoint("the storage URL that the login gave", connection.StorageUrl)
	if err != nil {
		return nil, err
	}
	if storage.Scheme == "http" && strings.HasPrefix(strings.ToLower(l.URL), "https:") {
		return nil, report.Denied("the login was over HTTPS, but its token would go to " + storage.Host +
			" over plain HTTP; choose another interface or region")
	}

	return &session{storage: strings.TrimSuffix(storage.String(), "/"), token: connection.AuthToken, regions: regions}, nil
}

func (l Login) connection() *ncw.Connection {
	c := &ncw.Connection{AuthVersion: 1, AuthUrl: l.URL, UserName: l.User, ApiKey: l.Password}

	k := l.Keystone
	if k == nil {
		return c
	}

	// clouds.yaml often leaves the version out.
	c.AuthVersion, c.AuthUrl = 3, strings.TrimSuffix(strings.TrimRight(l.URL, "/"), "/v3")+"/v3"

	c.UserId, c.Domain, c.DomainId = k.UserID, k.UserDomain, k.UserDomainID
	if k.UserDomain == "" && k.UserDomainID == "" {
		c.DomainId = "default"
	}

	c.Tenant, c.TenantId = k.Project, k.ProjectID
	c.TenantDomain, c.TenantDomainId = k.ProjectDomain, k.ProjectDomainID
	c.ApplicationCredentialId, c.ApplicationCredentialName = k.CredentialID, k.CredentialName
	c.ApplicationCredentialSecret = k.CredentialSecret
	c.Region, c.EndpointType = k.Region, ncw.EndpointType(strings.TrimSuffix(k.Interface, "URL"))

	return c
}

// explain leaves the body of a refusal out, since it may echo the credentials.
func (l Login) explain(err error, gotToken bool) error {
	refusal, ok := errors.AsType[*ncw.Error](err)
	if !ok {
		return fmt.Errorf("log in: %w", err)
	}

	switch status := refusal.StatusCode; {
	case status == http.StatusBadRequest, status == http.StatusUnauthorized, status == http.StatusForbidden:
		return report.Denied(fmt.Sprintf("%s refused the login (HTTP %d); check the credentials", l.URL, status))
	case status == 0 && gotToken:
		return report.Denied(l.URL + " knows of no object store for this login; check the project, region and interface")
	case status == 0:
		return fmt.Errorf("%s gave no token; is it the authentication URL?", l.URL)
	default:
		return fmt.Errorf("log in at %s: HTTP %d", l.URL, status)
	}
}

// regionsIn returns those of Keystone's catalog that have an object store, unless one was chosen.
func (l Login) regionsIn(answer []byte) (regions []string) {
	var login struct {
		Token struct {
			Catalog []struct {
				Type      string
				Endpoints []struct{ Region, Interface string }
			}
		}
	}
	if l.Keystone == nil || l.Keystone.Region != "" || json.Unmarshal(answer, &login) != nil {
		return nil
	}

	wanted := cmp.Or(strings.TrimSuffix(l.Keystone.Interface, "URL"), "public")
	for _, service := range login.Token.Catalog {
		for _, endpoint := range service.Endpoints {
			if service.Type == "object-store" && endpoint.Interface == wanted && !slices.Contains(regions, endpoint.Region) {
				regions = append(regions, endpoint.Region)
			}
		}
	}
	return regions
}
