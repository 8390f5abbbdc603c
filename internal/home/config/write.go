package config

import (
	"bytes"
	_ "embed"
	"fmt"
	"net/url"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"text/template"
	"unicode"
	"unicode/utf8"

	"github.com/fmsrfs/fmsrfs/internal/base/smallfile"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
)

//go:embed config.toml.tmpl
var layout string

// Write stores a configuration durably, with a comment on every setting.
func Write(path string, c Config) error {
	c.Servers = slices.Clone(c.Servers)
	for i := range c.Servers {
		c.Servers[i] = c.Servers[i].orRemoved()
	}

	var text bytes.Buffer
	if err := templates().Execute(&text, c); err != nil {
		return fmt.Errorf("write %s: %w", path, err)
	}
	return smallfile.WriteFile(path, text.Bytes())
}

func (s Server) orRemoved() Server {
	if s.URL == "" {
		return Server{URL: Removed}
	}
	return s
}

var templates = sync.OnceValue(func() *template.Template {
	return template.Must(template.New(FileName).Funcs(template.FuncMap{
		"quote":    quote,
		"url":      writableURL,
		"size":     units.ExactSize,
		"duration": units.ExactDuration,
		"share":    units.ExactShare,
		"number":   func(index int) int { return index + 1 },
	}).Parse(layout))
})

// writableURL percent-encodes a path that would not be read back as it is: TOML
// holds only UTF-8, and spaces around an address are ignored.
func writableURL(address string) string {
	if filepath.IsAbs(address) && (!utf8.ValidString(address) || address != strings.TrimSpace(address)) {
		return (&url.URL{Scheme: "file", Path: address}).String()
	}

	return address
}

// quote returns a TOML basic string, which lacks some of Go's escapes.
func quote(text string) string {
	var quoted strings.Builder

	for _, r := range text {
		switch {
		case r == '"' || r == '\\':
			quoted.WriteString(`\` + string(r))
		case unicode.IsControl(r):
			fmt.Fprintf(&quoted, `\u%04X`, r)
		default:
			quoted.WriteRune(r)
		}
	}

	return `"` + quoted.String() + `"`
}
