package dial

import (
	"fmt"
	"os"
	"slices"
	"strings"
)

var secretNames = []string{"ST_KEY", "OS_PASSWORD", "OS_APPLICATION_CREDENTIAL_SECRET", "AWS_SECRET_ACCESS_KEY"}

// variables are one server's settings and credentials. With a prefix, the plain
// environment variables are not consulted: they belong to another provider.
type variables struct {
	prefix     string
	configured map[string]string
	sealed     bool // the environment is not consulted at all
}

func newVariables(p place, configured map[string]string) variables {
	return variables{prefix: p.params.Get("env"), configured: configured}
}

// get returns the first of the named variables that is set.
func (v variables) get(names ...string) string {
	for _, name := range names {
		if value := v.configured[name]; value != "" {
			return value
		}
	}

	for _, name := range names {
		if value := os.Getenv(v.prefix + name); value != "" && !v.sealed {
			return value
		}
	}

	return ""
}

// secret is get for a credential. Once the configuration holds one, none comes
// from the environment, where it could be another provider's.
func (v variables) secret(name string) string {
	if v.hasOwnSecret() {
		return v.configured[name]
	}

	return v.get(name)
}

// lacking is the error for a server without the named variables.
func (v variables) lacking(names ...string) error {
	return fmt.Errorf("no credentials: set %s%s in the environment, or in the server's table in config.toml",
		v.prefix, strings.Join(names, ", "+v.prefix))
}

func (v variables) hasOwnSecret() bool {
	return slices.ContainsFunc(secretNames, func(secret string) bool { return v.configured[secret] != "" })
}
