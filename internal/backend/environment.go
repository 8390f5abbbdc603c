package backend

import "strings"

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

	return credentials
}

// Variable returns one of a server's variables, as Open would find it.
func Variable(url string, credentials map[string]string, name string) string {
	place, err := parse(url)
	if err != nil {
		return ""
	}

	return newVariables(place, credentials).get(name)
}
