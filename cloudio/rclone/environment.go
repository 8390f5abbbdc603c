package rclone

import (
	"context"
	"encoding/json"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/secrets"
)

const dumpTimeout = 10 * time.Second

var envAuthPattern = regexp.MustCompile(`(?i)^RCLONE_.*ENV_AUTH=(1|t|true)$`)

// environmentFor gives rclone the keys of S3 and Swift only if its remote takes them from there.
func environmentFor(config Config) []string {
	plain := append(secrets.Environment(secrets.Rclone), config.Env...)
	full := append(secrets.Environment(secrets.Rclone, secrets.AWS, secrets.OpenStack), config.Env...)
	if len(plain) == len(full) || slices.ContainsFunc(plain, envAuthPattern.MatchString) {
		return full
	}

	name, _, _ := strings.Cut(config.Remote, ":")
	owners := ownersFor(name, readRemotes(plain))

	return append(secrets.Environment(append(owners, secrets.Rclone)...), config.Env...)
}

// remote is a section of rclone's configuration.
type remote struct {
	Type    string `json:"type"`
	EnvAuth string `json:"env_auth"`
	// These name the remotes that it is built on.
	Remote    string `json:"remote"`
	Upstreams string `json:"upstreams"`
}

// readRemotes asks rclone, since the file may be encrypted. If that fails, so does all else.
func readRemotes(env []string) (remotes map[string]remote) {
	ctx, cancel := context.WithTimeout(context.Background(), dumpTimeout)
	defer cancel()

	dump := exec.CommandContext(ctx, "rclone", "config", "dump", "--ask-password=false")
	dump.Env, dump.WaitDelay = env, exitPatience
	if text, err := dump.Output(); err == nil {
		_ = json.Unmarshal(text, &remotes)
	}

	return remotes
}

// ownersFor takes each remote out of the map as it follows it, so a circle ends.
func ownersFor(name string, remotes map[string]remote) (owners []secrets.Owner) {
	r := remotes[name]
	delete(remotes, name)

	if fromEnvironment, _ := strconv.ParseBool(r.EnvAuth); fromEnvironment && r.Type == "s3" {
		return []secrets.Owner{secrets.AWS}
	} else if fromEnvironment && r.Type == "swift" {
		return []secrets.Owner{secrets.OpenStack}
	}

	for other := range remotes {
		if strings.Contains(r.Remote+" "+r.Upstreams, other+":") {
			owners = append(owners, ownersFor(other, remotes)...)
		}
	}

	return owners
}
