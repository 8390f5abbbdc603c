package dial

import (
	"errors"
	"os"
	"regexp"
	"strings"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/cloudio/rclone"
)

const rcloneVariables = "RCLONE_"

// A remote of the configuration, or with a colon in front, a bare backend.
var remotePattern = regexp.MustCompile(`^(:?[\pL\pN_.+@][\pL\pN_.+@ -]*)([:,])(.*)$`)

func init() {
	schemes[rcloneScheme] = scheme{
		form:      "rclone:REMOTE:PATH",
		normalize: normalizeRclone,
		account:   func(p place) string { return p.params.Encode() },
		open:      openRclone,
	}
}

func normalizeRclone(p *place) (err error) {
	match := remotePattern.FindStringSubmatch(p.path)
	if match == nil {
		return malformed(p.scheme)
	}
	if match[2] == "," {
		return errors.New("rclone's inline parameters may hold secrets: define the remote with rclone config, and name it")
	}

	// For some remotes a lone slash is another place than no path.
	p.host = match[1]
	if p.path, err = cleanPath(match[3]); p.path == "" && strings.HasPrefix(match[3], "/") {
		p.path = "/"
	}

	return err
}

func openRclone(p place, v variables) (cloudio.Store, error) {
	var env []string

	for _, assignment := range os.Environ() {
		if v.prefix != "" && strings.HasPrefix(assignment, v.prefix+rcloneVariables) {
			env = append(env, strings.TrimPrefix(assignment, v.prefix))
		}
	}

	// Of two assignments to one variable, the later counts.
	for name, value := range v.configured {
		env = append(env, name+"="+value)
	}

	return rclone.New(rclone.Config{Remote: p.host + ":" + p.path, Env: env})
}
