package dial

import (
	"cmp"
	"strings"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/cloudio/swift"
)

func init() {
	schemes["swift"] = scheme{
		form:      "swift://CONTAINER[/PREFIX]",
		params:    []string{"cloud"},
		normalize: normalizeSwift,
		account:   func(p place) string { return p.params.Encode() },
		open:      openSwift,
	}
}

func normalizeSwift(p *place) error {
	if strings.Contains(p.host, ":") {
		return malformed(p.scheme)
	}

	return nil
}

func openSwift(p place, v variables) (cloudio.Store, error) {
	config, err := swiftConfig(p.params.Get("cloud"), v)
	if err != nil {
		return nil, err
	}
	config.Container, config.Prefix = p.host, p.path

	return swift.New(config)
}

// swiftConfig chooses the way to log in by what is most specific to this server:
// its URL, then its table, then the environment.
func swiftConfig(cloud string, v variables) (swift.Config, error) {
	if cloud = cmp.Or(cloud, v.configured["OS_CLOUD"]); cloud != "" {
		return cloudConfig(cloud, v)
	}

	switch {
	case v.configured["ST_AUTH"] != "":
		return v1Config(v)
	case v.configured["OS_AUTH_URL"] != "":
		return keystoneConfig(v)
	case v.get("ST_AUTH") != "":
		return v1Config(v)
	case v.get("OS_AUTH_URL") != "":
		return keystoneConfig(v)
	case v.get("OS_CLOUD") != "":
		return cloudConfig(v.get("OS_CLOUD"), v)
	default:
		return swift.Config{}, v.lacking("ST_AUTH", "ST_USER", "ST_KEY (or Keystone's OS_ variables)")
	}
}

func v1Config(v variables) (swift.Config, error) {
	login := swift.Login{URL: v.get("ST_AUTH"), User: v.get("ST_USER"), Password: v.secret("ST_KEY")}
	if login.User == "" || login.Password == "" {
		return swift.Config{}, v.lacking("ST_USER", "ST_KEY")
	}

	return swift.Config{Login: login, CAFile: v.get("OS_CACERT")}, nil
}

func keystoneConfig(v variables) (swift.Config, error) {
	keystone := &swift.Keystone{
		UserID:           v.get("OS_USER_ID"),
		UserDomain:       v.get("OS_USER_DOMAIN_NAME", "OS_DOMAIN_NAME"),
		UserDomainID:     v.get("OS_USER_DOMAIN_ID", "OS_DOMAIN_ID"),
		Project:          v.get("OS_PROJECT_NAME", "OS_TENANT_NAME"),
		ProjectID:        v.get("OS_PROJECT_ID", "OS_TENANT_ID"),
		ProjectDomain:    v.get("OS_PROJECT_DOMAIN_NAME"),
		ProjectDomainID:  v.get("OS_PROJECT_DOMAIN_ID"),
		CredentialID:     v.get("OS_APPLICATION_CREDENTIAL_ID"),
		CredentialName:   v.get("OS_APPLICATION_CREDENTIAL_NAME"),
		CredentialSecret: v.secret("OS_APPLICATION_CREDENTIAL_SECRET"),
		Region:           v.get("OS_REGION_NAME"),
		Interface:        v.get("OS_INTERFACE", "OS_ENDPOINT_TYPE"),
	}
	login := swift.Login{
		URL:      v.get("OS_AUTH_URL"),
		User:     v.get("OS_USERNAME"),
		Password: v.secret("OS_PASSWORD"),
		Keystone: keystone,
	}

	hasUser := login.User != "" || keystone.UserID != ""
	byPassword := hasUser && login.Password != ""
	byCredential := keystone.CredentialSecret != "" && (keystone.CredentialID != "" || hasUser && keystone.CredentialName != "")

	if !byPassword && !byCredential {
		return swift.Config{}, v.lacking("OS_USERNAME", "OS_PASSWORD (or an application credential's id and secret)")
	}

	return swift.Config{Login: login, CAFile: v.get("OS_CACERT")}, nil
}
