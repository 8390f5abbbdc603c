// Package awsprofile reads Amazon's config and credentials files for one server. A setting
// that bears on where data goes or on who asks is either honoured, or refused by its name.
// It never falls back on a machine's own role.
package awsprofile

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/config"
	"gopkg.in/ini.v1"

	"github.com/fmsrfs/fmsrfs/internal/base/paths"
)

const defaultProfile = "default"

// Source is where one server's settings come from.
type Source struct {
	// Name is the profile's. Without one, the default profile gives settings, unless NoDefault.
	Name      string
	NoDefault bool
	// Variable looks up one of the server's own.
	Variable func(name string) string
	// These are the URL's, and win over all else.
	Endpoint, Region string
}

// Settings are those of s3.Config.
type Settings struct{ Endpoint, Region, Addressing, CAFile string }

// profile is what the SDK makes of one, beside what overrules it.
type profile struct {
	config.SharedConfig
	given Source
}

func (s Source) files() (settings, keys string) {
	home, _ := os.UserHomeDir()
	file := func(variable, name string) string {
		path, _ := paths.ExpandHome(s.Variable(variable)) // a path that cannot be expanded has no profile
		return cmp.Or(path, filepath.Join(cmp.Or(home, "/"), ".aws", name))
	}
	return file("AWS_CONFIG_FILE", "config"), file("AWS_SHARED_CREDENTIALS_FILE", "credentials")
}

func (s Source) load() (p profile, err error) {
	if p.given = s; s.Name == "" && s.NoDefault {
		return p, nil
	}

	settings, keys := s.files()
	name := cmp.Or(s.Name, defaultProfile)
	p.SharedConfig, err = config.LoadSharedConfigProfile(context.Background(), name, func(o *config.LoadSharedConfigOptions) {
		o.ConfigFiles, o.CredentialsFiles = []string{settings}, []string{keys}
	})

	switch _, absent := errors.AsType[config.SharedConfigProfileNotExistError](err); {
	case err == nil || (absent && s.Name == ""):
		return p, nil
	case absent && !errors.As(err, new(config.SharedConfigAssumeRoleError)):
		return p, fmt.Errorf("no profile %q in %s or %s; add it, or correct the name", name, settings, keys)
	default:
		return p, fmt.Errorf("AWS profile %q: %w", name, err)
	}
}

// lines returns a profile's settings as they are written, the nested ones as "s3.NAME". The
// SDK leaves out those that it does not know, and strips quotes that a command needs.
func (s Source) lines(name string) map[string]string {
	lines := make(map[string]string)
	options := ini.LoadOptions{AllowNestedValues: true, IgnoreInlineComment: true, PreserveSurroundedQuote: true, SkipUnrecognizableLines: true, InsensitiveKeys: true}
	settings, keys := s.files()

	for _, path := range []string{settings, keys} {
		file, err := ini.LoadSources(options, path)
		if err != nil {
			continue // the SDK has judged the file
		}

		for _, section := range file.Sections() {
			title := strings.Join(strings.Fields(section.Name()), " ")
			if (path != settings || title != "profile "+name) && (title != name || (path == settings && name != defaultProfile)) {
				continue
			}

			for _, key := range section.Keys() {
				lines[key.Name()] = key.Value()
				for _, nested := range key.NestedValues() {
					inner, value, _ := strings.Cut(nested, "=")
					lines[key.Name()+"."+strings.TrimSpace(inner)] = strings.TrimSpace(value)
				}
			}
		}
	}
	return lines
}

// Settings reads the files, and contacts nobody.
func (s Source) Settings() (Settings, error) {
	p, err := s.load()
	if err != nil {
		return Settings{}, err
	}

	settings := Settings{Endpoint: cmp.Or(s.Endpoint, p.endpoint("s3")), Region: p.region(), CAFile: cmp.Or(s.Variable("AWS_CA_BUNDLE"), p.CustomCABundle)}
	if p.Profile != "" {
		lines := s.lines(p.Profile)
		if err := refuse(lines); err != nil {
			return settings, fmt.Errorf("AWS profile %q: %w", p.Profile, err)
		}
		settings.Addressing = cmp.Or(lines["s3.addressing_style"], lines["addressing_style"])

		if lines["s3.use_dualstack_endpoint"] == "true" {
			p.UseDualStackEndpoint = aws.DualStackEndpointStateEnabled
		}
	}
	return settings, p.chooseVariant(&settings)
}

// refuse names a setting that would change where requests go or how they are signed.
func refuse(lines map[string]string) error {
	supported := map[string][]string{
		"use_accelerate_endpoint": {"false"},
		"signature_version":       {"s3v4", "v4"},
		"addressing_style":        {"auto", "path", "virtual"},
		"payload_signing_enabled": {"false"},
		"max_bandwidth":           nil,
		"endpoint_url":            nil,
	}

	for _, key := range slices.Sorted(maps.Keys(lines)) {
		values, matters := supported[strings.TrimPrefix(key, "s3.")]
		if matters && key != "endpoint_url" && !slices.Contains(values, strings.ToLower(lines[key])) {
			return fmt.Errorf("the setting %s is not supported; give this server a profile without it", key)
		}
	}
	return nil
}

func (p profile) region() string {
	return cmp.Or(p.given.Region, p.given.Variable("AWS_REGION"), p.given.Variable("AWS_DEFAULT_REGION"), p.Region)
}

// endpoint returns the configured address of a service, if any.
func (p profile) endpoint(service string) string {
	if p.isOn("AWS_IGNORE_CONFIGURED_ENDPOINT_URLS", aws.ToBool(p.IgnoreConfiguredEndpoints)) {
		return ""
	}

	return cmp.Or(p.given.Variable("AWS_ENDPOINT_URL_"+strings.ToUpper(service)), p.given.Variable("AWS_ENDPOINT_URL"),
		p.Services.ServiceValues[service]["endpoint_url"], p.BaseEndpoint)
}

func (p profile) isOn(variable string, otherwise bool) bool {
	if text := p.given.Variable(variable); text != "" {
		return strings.EqualFold(text, "true")
	}
	return otherwise
}

// chooseVariant picks Amazon's endpoint for FIPS or for IPv6.
func (p profile) chooseVariant(settings *Settings) error {
	host, name := "s3", ""
	if p.isOn("AWS_USE_FIPS_ENDPOINT", p.UseFIPSEndpoint == aws.FIPSEndpointStateEnabled) {
		host, name = "s3-fips", "use_fips_endpoint"
	}
	if p.isOn("AWS_USE_DUALSTACK_ENDPOINT", p.UseDualStackEndpoint == aws.DualStackEndpointStateEnabled) {
		host, name = host+".dualstack", cmp.Or(name, "use_dualstack_endpoint")
	}

	switch {
	case name == "":
	case settings.Endpoint != "" || settings.Region == "" || strings.HasPrefix(settings.Region, "cn-"):
		return fmt.Errorf("the AWS setting %s needs a region outside China, and no endpoint; change either", name)
	default:
		settings.Endpoint = "https://" + host + "." + settings.Region + ".amazonaws.com"
	}
	return nil
}
