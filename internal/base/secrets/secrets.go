// Package secrets keeps the servers' credentials from child processes that have no use for them.
package secrets

import (
	"os"
	"slices"
	"strings"
)

// Owner is whose a variable is.
type Owner int

// The owners.
const (
	nobody Owner = iota
	fmsrfs
	AWS
	OpenStack
	Rclone
)

// Any of these can have a server's prefix in front.
var endings = map[Owner][]string{
	fmsrfs: {"FMSRFS_PASSPHRASE", "FMSRFS_AGENT_TOKEN"},
	AWS: {
		"AWS_ACCESS_KEY_ID", "AWS_ACCESS_KEY", "AWS_SECRET_ACCESS_KEY", "AWS_SECRET_KEY", "AWS_SESSION_TOKEN", "AWS_SECURITY_TOKEN",
		"AWS_CONTAINER_AUTHORIZATION_TOKEN",
	},
	OpenStack: {"ST_KEY", "OS_PASSWORD", "OS_APPLICATION_CREDENTIAL_SECRET", "OS_TOKEN", "OS_AUTH_TOKEN"},
}

// Environment is os.Environ without the credentials, except for the unprefixed ones of some owners.
func Environment(keep ...Owner) []string {
	return slices.DeleteFunc(os.Environ(), func(assignment string) bool {
		name, _, _ := strings.Cut(assignment, "=")
		owner, prefix := ownerOf(name)
		return owner != nobody && (prefix != "" || !slices.Contains(keep, owner))
	})
}

func ownerOf(name string) (_ Owner, prefix string) {
	// rclone takes each of its settings as a variable, and which are secret only it knows.
	if prefix, _, found := strings.Cut(name, "RCLONE_"); found {
		return Rclone, prefix
	}

	for owner, names := range endings {
		for _, ending := range names {
			if prefix, found := strings.CutSuffix(name, ending); found && endsAsPrefix(prefix, ending) {
				return owner, prefix
			}
		}
	}
	return nobody, ""
}

// endsAsPrefix tells OVH_ST_KEY and B2ST_KEY from HOST_KEY, which only a login beside it makes a server's.
func endsAsPrefix(prefix, ending string) bool {
	ambiguous := strings.HasPrefix(ending, "ST_") || strings.HasPrefix(ending, "OS_")
	return !ambiguous || prefix == "" || prefix[len(prefix)-1] < 'A' || strings.HasSuffix(prefix, "_") ||
		os.Getenv(prefix+"ST_AUTH")+os.Getenv(prefix+"OS_AUTH_URL") != ""
}
