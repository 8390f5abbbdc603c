package dial

import (
	"maps"
	"testing"
)

func TestAnotherEnvironmentKeepsItsPrecedence(t *testing.T) {
	environment := []string{"OS_CLOUD=mine", "OS_AUTH_URL=other", "OS_PASSWORD=other", "OS_CLIENT_CONFIG_FILE=f", "B_ST_KEY=b"}

	for url, want := range map[string]table{
		"swift://box":            {"OS_AUTH_URL": "other", "OS_PASSWORD": "other", "OS_CLIENT_CONFIG_FILE": "f", "B_ST_KEY": "b"},
		"swift://box?cloud=mine": {"OS_CLIENT_CONFIG_FILE": "f", "B_ST_KEY": "b"},
		"swift://box?env=B_":     {"ST_KEY": "b"},
	} {
		if got := CredentialsFrom(url, environment); !maps.Equal(got, want) {
			t.Errorf("%s: got %v, want %v", url, got, want)
		}
	}
}
