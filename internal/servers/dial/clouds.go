package dial

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/fmsrfs/fmsrfs/cloudio/swift"
)

// cloudsFile is the part of OpenStack's clouds.yaml and secure.yaml that we use.
// Nodes keep it tolerant of the other clouds' settings.
type cloudsFile struct {
	Clouds map[string]struct {
		Auth     map[string]yaml.Node `yaml:"auth"`
		Settings map[string]yaml.Node `yaml:",inline"`
	} `yaml:"clouds"`
}

// cloudConfig reads a cloud's entry, whose keys are the OS_ variables in lower
// case. The server's table wins over it, and the environment adds nothing to it.
func cloudConfig(cloud string, v variables) (swift.Config, error) {
	entry := map[string]string{}

	for _, file := range [][2]string{{"clouds.yaml", "OS_CLIENT_CONFIG_FILE"}, {"secure.yaml", "OS_CLIENT_SECURE_FILE"}} {
		if err := readCloud(entry, cloud, searchPath(file[0], v.get(file[1]))); err != nil {
			return swift.Config{}, err
		}
	}
	maps.Copy(entry, v.configured)

	if entry["OS_AUTH_URL"] == "" && entry["OS_PROFILE"] == "" {
		return swift.Config{}, fmt.Errorf("no cloud %q with an auth_url in %s; add it, or correct the name",
			cloud, strings.Join(searchPath("clouds.yaml", v.get("OS_CLIENT_CONFIG_FILE")), " or "))
	}

	settings := variables{configured: entry, sealed: true}
	if err := refuseUnsupported(settings, func(name string) string { return strings.ToLower(name[len("OS_"):]) }); err != nil {
		return swift.Config{}, fmt.Errorf("cloud %q: %w", cloud, err)
	}

	config, err := keystoneLogin(settings)
	if err != nil {
		return swift.Config{}, fmt.Errorf("cloud %q has neither a password nor an application credential; add one to clouds.yaml", cloud)
	}

	return config, nil
}

// searchPath leaves out the working directory, which OpenStack's own tools
// search: a daemon's is arbitrary, and may hold someone else's files.
func searchPath(name, chosen string) []string {
	if chosen != "" {
		return []string{chosen}
	}

	home, _ := os.UserHomeDir()
	system := filepath.Join("/etc/openstack", name)

	personal := cmp.Or(os.Getenv("XDG_CONFIG_HOME"), filepath.Join(home, ".config"))
	if !filepath.IsAbs(personal) {
		return []string{system}
	}

	return []string{filepath.Join(personal, "openstack", name), system}
}

// readCloud adds to entry from the first of the files that exists.
func readCloud(entry map[string]string, cloud string, paths []string) error {
	for _, path := range paths {
		text, err := os.ReadFile(path)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err != nil {
			return err
		}

		// The parser's message may quote a password.
		var file cloudsFile
		if err := yaml.Unmarshal(text, &file); err != nil {
			return fmt.Errorf("%s is not YAML of the form clouds: NAME: auth: ...; correct it", path)
		}

		addScalars(entry, file.Clouds[cloud].Settings)
		addScalars(entry, file.Clouds[cloud].Auth)

		return nil
	}

	return nil
}

func addScalars(entry map[string]string, settings map[string]yaml.Node) {
	for key, node := range settings {
		var value string
		if key == "cloud" {
			key = "profile" // its former name
		}
		if key == "regions" && len(node.Content) > 0 {
			if slices.ContainsFunc(node.Content, func(item *yaml.Node) bool { return len(item.Content) > 2 }) {
				entry["OS_REGIONS.VALUES"] = "given"
			}
			key, node = "first_region", regionName(*node.Content[0])
		}

		if node.Decode(&value) == nil && value != "" {
			entry["OS_"+strings.ToUpper(strings.ReplaceAll(key, "-", "_"))] = value
		}
	}
}

// regionName returns the name of an item of regions, which may be a table.
func regionName(item yaml.Node) yaml.Node {
	var region struct{ Name yaml.Node }
	if item.Kind != yaml.MappingNode || item.Decode(&region) != nil {
		return item
	}

	return region.Name
}
