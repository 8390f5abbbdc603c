package config

import (
	"fmt"
	"reflect"
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/base/smallfile"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
)

// SetServerURL moves a server, numbered from 1, to a new address. Comments stay,
// and so do the settings that Server.At keeps.
func SetServerURL(path string, number int, url string) error {
	url = writableURL(url)
	return editServer(path, number, func(s *Server) { *s = s.At(url) }, func(text string) string { return replaceServer(text, number, url) })
}

// AddServerSettings gives a server the lock, capacity and group of another setting, where it has none.
func AddServerSettings(path string, number int, from Server) error {
	var lines string

	change := func(s *Server) {
		if s.Lock == 0 && from.Lock != 0 {
			s.Lock, lines = from.Lock, lines+"lock = "+quote(units.ExactDuration(from.Lock))+"\n"
		}
		if s.Capacity == 0 && from.Capacity != 0 {
			s.Capacity, lines = from.Capacity, lines+"capacity = "+quote(units.ExactSize(from.Capacity))+"\n"
		}
		if s.Group == "" && from.Group != "" {
			s.Group, lines = from.Group, lines+"group = "+quote(from.Group)+"\n"
		}
	}

	return editServer(path, number, change, func(text string) string {
		for _, s := range scan(text) {
			if s.server == number && s.key == "server.url" {
				return text[:s.start] + lines + text[s.start:]
			}
		}
		return text
	})
}

// editServer makes the same change to the settings and to their text.
func editServer(path string, number int, change func(*Server), rewrite func(text string) string) error {
	return edit(path, rewrite, func(c *Config) error {
		if number < 1 || number > len(c.Servers) {
			return fmt.Errorf("%s has no server %d; give it one [[server]] table for each server", path, number)
		}

		change(&c.Servers[number-1])
		return nil
	})
}

func edit(path string, rewrite func(text string) string, change func(*Config) error) error {
	text, err := smallfile.Read(path)
	if err != nil {
		return fmt.Errorf("read the configuration: %w", err)
	}

	want, err := parse(text)
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	if err := change(&want); err != nil {
		return err
	}

	// A layout that cannot be edited line by line, such as servers in one inline
	// array, is written afresh.
	edited := rewrite(text)
	if got, err := parse(edited); err != nil || !reflect.DeepEqual(got, want) {
		return Write(path, want)
	}

	if edited == text {
		return nil
	}
	return smallfile.WriteFile(path, []byte(edited))
}

func replaceServer(text string, number int, url string) string {
	// Working backwards keeps the earlier offsets true.
	for _, s := range slices.Backward(scan(text)) {
		switch {
		case s.server != number:
		case s.key == "server.url":
			text = text[:s.valueStart] + quote(url) + text[s.end:]
		case s.within("server.credentials"), s.key == "server.lock" && !CanLock(url):
			if s.end < len(text) && text[s.end] == '\n' {
				s.end++
			}
			text = text[:s.start] + text[s.end:]
		}
	}

	return text
}
