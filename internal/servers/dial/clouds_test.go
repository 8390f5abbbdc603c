package dial

import (
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/fmsrfs/fmsrfs/cloudio/swift"
)

func TestCloudsFile(t *testing.T) {
	t.Setenv("OS_APPLICATION_CREDENTIAL_SECRET", "of another cloud")
	t.Setenv("OS_CLIENT_SECURE_FILE", writeFile(t, "clouds: {mine: {auth: {password: 0123}}}"))
	t.Setenv("OS_CLIENT_CONFIG_FILE", writeFile(t, `
clouds:
  other:
    auth: {auth_url: "https://other.example"}
    regions: [{name: a}, b]
  mine:
    auth: {auth_url: "https://keystone.example", username: me, project_id: 42}
    region_name: north
    identity_api_version: 3
`))

	got, err := swiftConfig("mine", variables{configured: table{"OS_REGION_NAME": "south"}})
	want := swift.Login{
		URL: "https://keystone.example", User: "me", Password: "0123",
		Keystone: &swift.Keystone{ProjectID: "42", Region: "south"},
	}
	if err != nil || !reflect.DeepEqual(got.Login, want) {
		t.Errorf("got %+v with %+v and error %v", got.Login, got.Login.Keystone, err)
	}

	wantDenied(t, "swift://box?cloud=mien", nil, `no cloud "mien"`)
	wantDenied(t, "swift://box?cloud=other", nil, "neither a password")
}

func TestMalformedCloudsFileIsNotQuoted(t *testing.T) {
	t.Setenv("OS_CLIENT_CONFIG_FILE", writeFile(t, "clouds: {mine: {auth: hunter2}}"))

	if _, err := swiftConfig("mine", variables{}); err == nil || strings.Contains(err.Error(), "hunter2") {
		t.Errorf("got error %v", err)
	}
}

func TestCloudSettingsAreHonouredOrRefusedByName(t *testing.T) {
	for setting, want := range map[string]string{
		"regions: [GRA, SBG]": "GRA", "regions: [{name: SBG}]": "SBG", "object_store_region_name: DE": "DE", "compute_api_version: 2": "",
		"verify: false": "verify", "profile: ovh": "profile", "auth_type: v3oidcpassword": "auth_type", "cert: /c": "cert",
		"object_store_endpoint_override: https://x.example": "object_store_endpoint_override", "regions: [{name: A, values: {a: b}}]": "regions.values",
	} {
		file := writeFile(t, "clouds:\n  c:\n    "+setting+"\n    auth: {auth_url: 'https://k.example', username: u, password: p}\n")
		config, err := cloudConfig("c", variables{configured: table{"OS_CLIENT_CONFIG_FILE": file, "OS_CLIENT_SECURE_FILE": os.DevNull}})

		if (err == nil && config.Login.Keystone.Region != want) || (err != nil && !strings.Contains(err.Error(), "setting "+want+" ")) {
			t.Errorf("%s: got %+v, %v", setting, config.Login.Keystone, err)
		}
	}
}
