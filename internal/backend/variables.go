package backend

import "os"

// variables are one server's settings and credentials. With a prefix, the plain
// environment variables are not consulted: they belong to another provider.
type variables struct {
	prefix     string
	configured map[string]string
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
		if value := os.Getenv(v.prefix + name); value != "" {
			return value
		}
	}

	return ""
}

// name returns what the user has to set in the environment, for messages.
func (v variables) name(name string) string {
	return v.prefix + name
}
