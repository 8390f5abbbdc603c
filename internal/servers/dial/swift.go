package dial

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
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

// keystoneOnly has the settings of OpenStack's tools that would change the login or the
// place, each with the values that change nothing.
var keystoneOnly = map[string][]string{
	"OS_AUTH_TYPE":            {"password", "v3password", "v3applicationcredential"},
	"OS_IDENTITY_API_VERSION": {"3", "3.0"},
	"OS_VERIFY":               {"true", "yes"},
	"OS_INSECURE":             {"false", "no", "0"},

	"OS_PROFILE": nil, "OS_REGIONS.VALUES": nil, "OS_CERT": nil, "OS_KEY": nil,
	"OS_TRUST_ID": nil, "OS_SYSTEM_SCOPE": nil, "OS_STORAGE_URL": nil, "OS_ENDPOINT_OVERRIDE": nil,
	"OS_OBJECT_STORE_ENDPOINT_OVERRIDE": nil, "OS_OBJECT_STORE_ENDPOINT": nil, "OS_IDENTITY_ENDPOINT_OVERRIDE": nil,
	"OS_OBJECT_STORE_SERVICE_NAME": nil, "OS_OBJECT_STORE_SERVICE_TYPE": {"object-store"},
}

func refuseUnsupported(v variables, spell func(name string) string) error {
	for _, name := range slices.Sorted(maps.Keys(keystoneOnly)) {
		if value := v.get(name); value != "" && !slices.Contains(keystoneOnly[name], strings.ToLower(value)) {
			return fmt.Errorf("the setting %s is not supported with that value; leave it out for this server", spell(name))
		}
	}

	return nil
}

func keystoneConfig(v variables) (swift.Config, error) {
	if err := refuseUnsupported(v, func(name string) string { return v.prefix + name }); err != nil {
		return swift.Config{}, err
	}

	return keystoneLogin(v)
}

func keystoneLogin(v variables) (swift.Config, error) {
	keystone := &swift.Keystone{
		UserID:           v.get("OS_USER_ID"),
		UserDomain:       v.get("OS_USER_DOMAIN_NAME", "OS_DOMAIN_NAME", "OS_DEFAULT_DOMAIN_NAME"),
		UserDomainID:     v.get("OS_USER_DOMAIN_ID", "OS_DOMAIN_ID", "OS_DEFAULT_DOMAIN_ID", "OS_DEFAULT_DOMAIN"),
		Project:          v.get("OS_PROJECT_NAME", "OS_TENANT_NAME"),
		ProjectID:        v.get("OS_PROJECT_ID", "OS_TENANT_ID"),
		ProjectDomain:    v.get("OS_PROJECT_DOMAIN_NAME"),
		ProjectDomainID:  v.get("OS_PROJECT_DOMAIN_ID"),
		CredentialID:     v.get("OS_APPLICATION_CREDENTIAL_ID"),
		CredentialName:   v.get("OS_APPLICATION_CREDENTIAL_NAME"),
		CredentialSecret: v.secret("OS_APPLICATION_CREDENTIAL_SECRET"),
		Region:           v.get("OS_OBJECT_STORE_REGION_NAME", "OS_REGION_NAME", "OS_FIRST_REGION"),
		Interface:        v.get("OS_OBJECT_STORE_INTERFACE", "OS_INTERFACE", "OS_ENDPOINT_TYPE"),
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
