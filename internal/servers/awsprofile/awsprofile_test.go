package awsprofile

import (
	"crypto/sha1"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/minio/minio-go/v7/pkg/credentials"
)

func sourceWith(t *testing.T, name, text string, variables ...string) Source {
	home := t.TempDir()
	t.Setenv("HOME", home)

	all := map[string]string{"AWS_CONFIG_FILE": filepath.Join(home, "config")}
	for pair := range slices.Chunk(variables, 2) {
		all[pair[0]] = pair[1]
	}
	if err := os.WriteFile(all["AWS_CONFIG_FILE"], []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return Source{Name: name, Variable: func(name string) string { return all[name] }}
}

func TestSettings(t *testing.T) {
	const text = `[default]
region = eu-west-1
[profile b2]
region = us-west-004
endpoint_url = https://all.example
services = b2
ca_bundle = /ca
s3 =
  addressing_style = path
  max_concurrent_requests = 3
[services b2]
s3 =
  endpoint_url = https://s3.example
[profile fips]
region = us-east-2
use_fips_endpoint = true
[profile fast]
s3 =
  use_accelerate_endpoint = true
`
	for name, test := range map[string]struct {
		variables []string
		want      Settings
		refusal   string
	}{
		"":        {want: Settings{Region: "eu-west-1"}},
		"default": {variables: []string{"AWS_REGION", "eu-north-1"}, want: Settings{Region: "eu-north-1"}},
		"b2":      {want: Settings{"https://s3.example", "us-west-004", "path", "/ca"}},
		"fips":    {want: Settings{Endpoint: "https://s3-fips.us-east-2.amazonaws.com", Region: "us-east-2"}},
		"fast":    {refusal: "s3.use_accelerate_endpoint"},
		"absent":  {refusal: `no profile "absent"`},
	} {
		got, err := sourceWith(t, name, text, test.variables...).Settings()
		if (err != nil) != (test.refusal != "") || (err == nil && got != test.want) || (err != nil && !strings.Contains(err.Error(), test.refusal)) {
			t.Errorf("%q: got %+v, %v", name, got, err)
		}
	}

	other := sourceWith(t, "", text)
	other.NoDefault = true
	if got, err := other.Settings(); got != (Settings{}) || err != nil {
		t.Errorf("another provider's server got %+v, %v", got, err)
	}
}

func TestKeys(t *testing.T) {
	service := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.Header.Get("X-Amz-Sso_bearer_token") == "signed-on":
			fmt.Fprint(w, `{"roleCredentials": {"accessKeyId": "by-sso", "secretAccessKey": "s", "sessionToken": "t", "expiration": 99999999999999}}`)
		case strings.Contains(r.Header.Get("Authorization"), "Credential=two words/") && r.FormValue("ExternalId") == "x":
			fmt.Fprint(w, `<AssumeRoleResponse><AssumeRoleResult><Credentials><AccessKeyId>by-role</AccessKeyId><SecretAccessKey>s</SecretAccessKey>
				<SessionToken>t</SessionToken><Expiration>2999-01-01T00:00:00Z</Expiration></Credentials></AssumeRoleResult></AssumeRoleResponse>`)
		default:
			w.WriteHeader(http.StatusForbidden)
		}
	}))
	defer service.Close()

	t.Setenv("B2_AWS_SECRET_ACCESS_KEY", "another's")
	const text = `[profile process]
credential_process = "printf" '{"Version":1,"AccessKeyId":"%s","SecretAccessKey":"s"}' "two words$B2_AWS_SECRET_ACCESS_KEY"
[profile garbled]
credential_process = echo top-secret
[profile role]
role_arn = arn:aws:iam::123456789012:role/x
external_id = x
source_profile = process
[profile mfa]
role_arn = arn:aws:iam::123456789012:role/x
source_profile = process
mfa_serial = 1
[profile machine]
role_arn = arn:aws:iam::123456789012:role/x
credential_source = Ec2InstanceMetadata
[profile empty]
region = eu-west-1
[profile sso]
sso_session = work
sso_account_id = 1
sso_role_name = r
[sso-session work]
sso_region = eu-west-1
sso_start_url = https://start.example
`
	for name, want := range map[string]string{
		"process": "two words", "role": "by-role", "sso": "by-sso",
		"garbled": "did not print JSON", "mfa": "mfa_serial", "machine": "credential_source", "empty": "lack an access key",
	} {
		source := sourceWith(t, name, text, "AWS_ENDPOINT_URL", service.URL)
		cache := filepath.Join(os.Getenv("HOME"), ".aws/sso/cache")
		token := []byte(`{"accessToken": "signed-on", "expiresAt": "2999-01-01T00:00:00Z"}`)
		if err := errors.Join(os.MkdirAll(cache, 0o700), os.WriteFile(fmt.Sprintf("%s/%x.json", cache, sha1.Sum([]byte("work"))), token, 0o600)); err != nil {
			t.Fatal(err)
		}

		key, err := source.Credentials().GetWithContext(&credentials.CredContext{Client: service.Client(), Context: t.Context()})
		if key.AccessKeyID != want && (err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "top-secret")) {
			t.Errorf("%s: got %q, %v", name, key.AccessKeyID, err)
		}
	}
}
