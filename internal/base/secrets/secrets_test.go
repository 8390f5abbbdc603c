package secrets

import (
	"slices"
	"testing"
)

func TestOnlyOwnSecretsAreInherited(t *testing.T) {
	for name, want := range map[string]bool{
		"AWS_SECRET_ACCESS_KEY": false, "B2_AWS_SECRET_ACCESS_KEY": false, "OVH_OS_PASSWORD": false, "ST_KEY": false, "XST_KEY": false,
		"FMSRFS_AGENT_TOKEN": false, "NAS_FMSRFS_AGENT_TOKEN": false, "B_RCLONE_CONFIG_PASS": false,
		"RCLONE_CONFIG_PASS": true, "HOST_KEY": true, "SLACK_TOKEN": true, "XST_AUTH": true,
	} {
		t.Setenv("XST_AUTH", "value")
		t.Setenv(name, "value")

		if got := slices.Contains(Environment(Rclone), name+"=value"); got != want {
			t.Errorf("%s is inherited: %t", name, got)
		}
	}
}
