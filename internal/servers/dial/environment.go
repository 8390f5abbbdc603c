package dial

import (
	"maps"
	"strings"
)

// CredentialsFrom returns what a server's URL would read from an environment
// other than this process's, in the form of Options.Credentials.
func CredentialsFrom(url string, environment []string) map[string]string {
	place, err := parse(url)
	if err != nil {
		return nil
	}

	credentials := make(map[string]string)

	for _, variable := range environment {
		name, value, _ := strings.Cut(variable, "=")
		if name, ok := strings.CutPrefix(name, place.params.Get("env")); ok {
			credentials[name] = value
		}
	}

	dropOverruled(place, credentials)

	return credentials
}

// dropOverruled removes what would count in a table but not in the environment,
// so that the same variables lead to the same account either way.
func dropOverruled(p place, credentials map[string]string) {
	if credentials["AWS_ACCESS_KEY_ID"] != "" && credentials["AWS_SECRET_ACCESS_KEY"] != "" {
		// The profile then gives its settings only.
		if profile := credentials["AWS_PROFILE"]; profile != "" {
			credentials["AWS_DEFAULT_PROFILE"] = profile
		}
		delete(credentials, "AWS_PROFILE")
	}
	if credentials["ST_AUTH"] != "" || credentials["OS_AUTH_URL"] != "" {
		delete(credentials, "OS_CLOUD")
	}

	if p.params.Has("cloud") || credentials["OS_CLOUD"] != "" {
		maps.DeleteFunc(credentials, func(name, _ string) bool {
			return strings.HasPrefix(name, "OS_") && name != "OS_CLOUD" && !strings.HasPrefix(name, "OS_CLIENT_")
		})
	}
}

// Variable returns one of a server's variables, as Open would find it.
func Variable(url string, credentials map[string]string, name string) string {
	place, err := parse(url)
	if err != nil {
		return ""
	}

	return newVariables(place, credentials).get(name)
}
