//go:build keystone

// Keystone is slow to install and start, so only scripts/test.sh --keystone sets this tag.

package dial

import (
	"fmt"
	"maps"
	"os"
	"strings"
	"testing"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/testing/storetest"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

func keystoneURL(t *testing.T) string {
	url := os.Getenv("FMSRFS_TEST_KEYSTONE")
	testenv.Need(t, url != "", "a local Keystone")

	return url
}

func byPassword(t *testing.T, changes table) table {
	login := table{
		"OS_AUTH_URL": keystoneURL(t), "OS_USERNAME": "admin", "OS_PASSWORD": os.Getenv("FMSRFS_TEST_KEYSTONE_PASSWORD"),
		"OS_PROJECT_NAME": "admin", "OS_USER_DOMAIN_NAME": "Default", "OS_REGION_NAME": "one",
	}
	maps.Copy(login, changes)

	return login
}

func TestKeystoneConformance(t *testing.T) {
	storetest.Run(t, func(t *testing.T) cloudio.Store { return open(t, testenv.SwiftURL(t), byPassword(t, nil)) })
}

func TestKeystoneRefusals(t *testing.T) {
	url := testenv.SwiftURL(t)

	wantDenied(t, url, byPassword(t, table{"OS_PASSWORD": "wrong"}), "refused the login")
	wantDenied(t, url, byPassword(t, table{"OS_REGION_NAME": "two"}), "region")
}

func TestKeystoneApplicationCredential(t *testing.T) {
	url := testenv.SwiftURL(t) + "?env=KEY_"
	id, secret, _ := strings.Cut(os.Getenv("FMSRFS_TEST_KEYSTONE_CREDENTIAL"), ":")

	t.Setenv("KEY_OS_AUTH_URL", keystoneURL(t))
	t.Setenv("KEY_OS_APPLICATION_CREDENTIAL_SECRET", secret)

	wantWorking(t, url, table{"OS_APPLICATION_CREDENTIAL_ID": id})
	wantWorking(t, url, table{"OS_APPLICATION_CREDENTIAL_NAME": "tests", "OS_USERNAME": "admin"})
}

func TestKeystoneFromCloudsFile(t *testing.T) {
	t.Setenv("OS_CLIENT_CONFIG_FILE", writeFile(t, fmt.Sprintf(
		"clouds: {local: {auth: {auth_url: %q, username: admin, password: %q, project_name: admin}, interface: public}}",
		strings.TrimSuffix(keystoneURL(t), "/v3"), os.Getenv("FMSRFS_TEST_KEYSTONE_PASSWORD"))))

	wantWorking(t, testenv.SwiftURL(t)+"?cloud=local", nil)
}
