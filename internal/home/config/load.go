package config

import (
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"github.com/fmsrfs/fmsrfs/internal/base/smallfile"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
)

var decimalComma = regexp.MustCompile(`= *[0-9]+,[0-9]`)

var urlScheme = regexp.MustCompile(`^(?i:[a-z][a-z0-9+.-]*://|rclone:|file:)`)

// Load reads a configuration. A server's path is returned absolute: a relative
// one starts at the file's directory, which is the home.
func Load(path string) (Config, error) {
	text, err := smallfile.Read(path)
	if err != nil {
		return Config{}, fmt.Errorf("read the configuration: %w", err)
	}

	c, err := parse(text)
	if err != nil {
		return Config{}, fmt.Errorf("%s: %w", path, err)
	}

	for i := range c.Servers {
		server := &c.Servers[i]
		if !IsPath(server.URL) || server.URL == Removed {
			continue
		}

		server.URL, err = units.ParsePath(server.URL, filepath.Dir(path))
		if err != nil {
			return Config{}, fmt.Errorf("%s: server %d: %w", path, i+1, err)
		}
	}

	return c, nil
}

// IsPath reports whether a server's address is a plain path rather than a URL.
func IsPath(address string) bool {
	return !urlScheme.MatchString(address)
}

func parse(text string) (Config, error) {
	doc, err := decode(text)
	if err != nil {
		return Config{}, explain(text, err)
	}

	c := doc.config()

	if bad := firstBadSetting(c); bad != nil {
		return Config{}, bad.locate(text)
	}

	return c, nil
}

func decode(text string) (document, error) {
	doc := defaultDocument()
	err := toml.NewDecoder(strings.NewReader(text)).DisallowUnknownFields().Decode(&doc)

	return doc, err
}

// explain turns the decoder's error into one line. It never quotes the file,
// which may hold credentials.
func explain(text string, err error) error {
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		first := &unknown.Errors[0]
		line, _ := first.Position()

		return fmt.Errorf("line %d: unknown setting %q; %s", line, strings.Join(first.Key(), "."), suggest(first.Key()))
	}

	if syntax, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := syntax.Position()
		reason := strings.TrimPrefix(syntax.Error(), "toml: ")

		// The values' own errors end with their advice.
		if !strings.Contains(reason, "; write ") {
			reason = explainSyntax(text, line, reason)
		}

		return fmt.Errorf("line %d: %s", line, reason)
	}

	// The decoder gives no position for a bad value that has no quotes: it is in
	// the first statement with which the same error appears.
	for _, s := range scan(text) {
		if _, early := decode(text[:s.end]); early != nil && early.Error() == err.Error() {
			return fmt.Errorf("line %d: %w", s.line, err)
		}
	}

	return err
}

// explainSyntax knows what copying from a web page or a word processor does.
func explainSyntax(text string, line int, reason string) string {
	lines := strings.Split(text, "\n")

	switch content := lines[min(line, len(lines))-1]; {
	case strings.ContainsAny(content, "\u00a0\u202f\u3000"):
		return "it has a no-break or wide space; retype the line with plain spaces"
	case strings.ContainsAny(content, "“”„‘’"):
		return `it has typographic quotes; retype them as "`
	case decimalComma.MatchString(content):
		return "it has a comma in a number; write 0.02 or 1500, with a point for decimals"
	default:
		return reason + `; write key = "value", with quotes around text and around numbers that have a unit`
	}
}
