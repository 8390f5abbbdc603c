package dial

import (
	"errors"
	"fmt"
	"maps"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// No message here quotes a whole URL, since a refused one may hold a secret.
var (
	errSecret = errors.New("a server URL must not hold credentials: " +
		"put them in the environment, or in the server's table in config.toml")
	errDots = errors.New(`a server URL must not have ".." in its path: write the path out`)
)

var (
	schemePattern = regexp.MustCompile(`^([A-Za-z][A-Za-z0-9+.@_-]*):`)
	prefixPattern = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]*$`)
	secretPattern = regexp.MustCompile(`(?i)key|secret|pass|token|credential|signature`)

	// These need no escape in a query, and an endpoint is easier to read so.
	readableQuery = strings.NewReplacer("%3A", ":", "%2F", "/")
)

// place is a parsed server URL.
type place struct {
	scheme string
	user   string
	host   string // or container, bucket or rclone remote
	path   string // clean; empty or starting with a slash, except for rclone
	params url.Values
}

// Normalize checks a server's URL and returns its normal form, in which two
// spellings of one place are equal. A directory becomes an absolute path.
func Normalize(url string) (string, error) {
	p, err := parse(url)
	if err != nil {
		return "", err
	}

	// An escape or the working directory can bring in what no URL may hold, and
	// the normal form is what later runs must open.
	if _, err := parse(p.String()); err != nil {
		return "", err
	}

	return p.String(), nil
}

func (p place) String() string {
	query := readableQuery.Replace(p.params.Encode())
	if query != "" {
		query = "?" + query
	}

	switch p.scheme {
	case fileScheme:
		return p.path
	case rcloneScheme:
		return p.scheme + ":" + p.host + ":" + p.path + query
	}

	u := url.URL{Scheme: p.scheme, Host: p.host, Path: p.path}
	if p.user != "" {
		u.User = url.User(p.user)
	}

	return u.String() + query
}

func parse(text string) (place, error) {
	if strings.TrimSpace(text) == "" || strings.ContainsFunc(text, unicode.IsControl) {
		return place{}, errors.New("a server URL is empty or has a control character: write " + forms())
	}

	match := schemePattern.FindStringSubmatch(text)
	if match == nil {
		return parsePath(text)
	}

	name, rest := strings.ToLower(match[1]), text[len(match[0]):]
	kind, ok := schemes[name]
	if !ok {
		return place{}, fmt.Errorf("unknown kind of server %q: write %s", name+":", forms())
	}
	if name == fileScheme {
		return parseFileURL(text)
	}

	p, err := parseRemote(name, rest, kind)
	if err == nil && kind.normalize != nil {
		err = kind.normalize(&p)
	}

	return p, err
}

func parseRemote(name, rest string, kind scheme) (place, error) {
	rest, query, _ := strings.Cut(rest, "?")

	params, err := parseParams(name, query, kind)
	if err != nil {
		return place{}, err
	}
	if name == rcloneScheme {
		return place{scheme: name, path: rest, params: params}, nil
	}

	u, err := url.Parse(name + ":" + rest)
	if err != nil || u.Hostname() == "" || strings.Contains(rest, "#") {
		return place{}, malformed(name)
	}
	if _, password := u.User.Password(); password || (u.User != nil && !kind.takesUser) {
		return place{}, errSecret
	}

	clean, err := cleanPath(u.Path)

	return place{scheme: name, user: u.User.Username(), host: u.Host, path: clean, params: params}, err
}

func parseParams(name, query string, kind scheme) (url.Values, error) {
	params, err := url.ParseQuery(query)
	if err != nil {
		return nil, malformed(name)
	}

	known := append([]string{"env"}, kind.params...)
	for _, key := range slices.Sorted(maps.Keys(params)) {
		switch {
		case !slices.Contains(known, key) && secretPattern.MatchString(key):
			return nil, errSecret
		case !slices.Contains(known, key):
			return nil, fmt.Errorf("unknown parameter %q in a server URL: %s takes %s", key, name, strings.Join(known, ", "))
		case len(params[key]) != 1 || params.Get(key) == "":
			return nil, fmt.Errorf("parameter %q in a server URL: give it exactly one value", key)
		}
	}

	if params.Has("env") && !prefixPattern.MatchString(params.Get("env")) {
		return nil, errors.New("env in a server URL is a prefix of variable names: write it like ?env=OVH_")
	}

	return params, nil
}

// cleanPath drops needless slashes and dots. What ".." means only the server knows.
func cleanPath(text string) (string, error) {
	if slices.Contains(strings.Split(text, "/"), "..") {
		return "", errDots
	}

	clean := path.Clean(text)
	if clean == "." || clean == "/" {
		return "", nil
	}

	return clean, nil
}

func malformed(name string) error {
	return fmt.Errorf("malformed %s URL: write %s", name, schemes[name].form)
}

func forms() string {
	var all []string
	for _, kind := range schemes {
		all = append(all, kind.form)
	}
	slices.Sort(all)

	return "one of " + strings.Join(all, ", ")
}
