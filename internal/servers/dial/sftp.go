package dial

import (
	"errors"
	"net/url"
	"regexp"
	"strings"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/cloudio/sftp"
)

// ssh may hand a host or a user to a shell, as part of a ProxyCommand.
var (
	sshHostPattern = regexp.MustCompile(`^(\w[\w.-]*|\[[0-9a-fA-F:.]+\])(:\d+)?$`)
	sshUserPattern = regexp.MustCompile(`^(\w[\w.@+-]*)?$`)
)

func init() {
	schemes["sftp"] = scheme{
		form:      "sftp://USER@HOST[:PORT]/PATH",
		takesUser: true,
		normalize: normalizeSFTP,
		account:   func(p place) string { return p.user }, // each may be jailed in a root of its own
		open:      openSFTP,
	}
}

func normalizeSFTP(p *place) error {
	if !sshHostPattern.MatchString(p.host) || !sshUserPattern.MatchString(p.user) {
		return malformed(p.scheme)
	}
	if p.path == "" {
		return errors.New("an sftp URL needs a directory: write sftp://USER@HOST/PATH, or /~/PATH within the home")
	}
	// The host stays as it was typed. To ssh, an alias has capitals, and :22 overrules the configuration.

	return nil
}

func openSFTP(p place, v variables) (cloudio.Store, error) {
	path := p.path
	if within(path, "/~") {
		path = "." + strings.TrimPrefix(path, "/~")
	}

	address := url.URL{Host: p.host}

	return sftp.New(sftp.Config{
		Host:      address.Hostname(),
		Port:      address.Port(),
		User:      p.user,
		Path:      path,
		SSHConfig: v.get("SFTP_SSH_CONFIG"),
	}), nil
}
