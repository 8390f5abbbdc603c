package config

import (
	"fmt"
	"reflect"
	"slices"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/smallfile"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
)

// SetServerURL moves a server, numbered from 1, to a new address. Comments stay,
// and so do the settings that Server.At keeps.
func SetServerURL(path string, number int, url string) error {
	url = writableURL(url)
	return editServer(path, number, func(s *Server) { *s = s.At(url) }, func(text string) string { return replaceServer(text, number, url) })
}

// AddServerLock gives a server that has none a lock.
func AddServerLock(path string, number int, lock time.Duration) error {
	return editServer(path, number, func(s *Server) { s.Lock = lock }, func(text string) string {
		for _, s := range scan(text) {
			if s.server == number && s.key == "server.url" {
				return text[:s.start] + "lock = " + quote(units.ExactDuration(lock)) + "\n" + text[s.start:]
			}
		}
		return text
	})
}

// editServer makes the same change to the settings and to their text.
func editServer(path string, number int, change func(*Server), rewrite func(text string) string) error {
	text, err := smallfile.Read(path)
	if err != nil {
		return fmt.Errorf("read the configuration: %w", err)
	}

	want, err := parse(text)
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	if number < 1 || number > len(want.Servers) {
		return fmt.Errorf("%s has no server %d; give it one [[server]] table for each server", path, number)
	}
	change(&want.Servers[number-1])

	// A layout that cannot be edited line by line, such as servers in one inline
	// array, is written afresh.
	edited := rewrite(text)
	if got, err := parse(edited); err != nil || !reflect.DeepEqual(got, want) {
		return Write(path, want)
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
