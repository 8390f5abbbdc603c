package config

import (
	"fmt"
	"slices"
	"strings"
)

// SetServers makes the file list some servers, by number. One without a URL has been removed. A table that
// is there keeps its comments, and of its settings those that Server.At keeps.
func SetServers(path string, servers []Server) error {
	old, err := Load(path)
	if err != nil {
		return err
	}

	if len(old.Servers) > len(servers) {
		err = edit(path, func(text string) string { return text }, func(c *Config) error {
			c.Servers = c.Servers[:len(servers)]
			return nil
		})
	}

	for i, server := range servers {
		switch server = server.orRemoved(); {
		case err != nil:
			return err
		case i >= len(old.Servers):
			err = appendServer(path, i+1, server)
		case server.URL != old.Servers[i].URL:
			err = SetServerURL(path, i+1, server.URL)
		}
	}
	return err
}

// appendServer leaves credentials out, which a command only lends from its environment.
func appendServer(path string, number int, server Server) error {
	server.URL, server.Credentials = writableURL(server.URL), nil

	var table strings.Builder
	if err := templates().ExecuteTemplate(&table, "server", server); err != nil {
		return err
	}

	rewrite := func(text string) string {
		return fmt.Sprintf("%s\n\n# Server %d\n%s", strings.TrimRight(text, "\r\n"), number, table.String())
	}
	return edit(path, rewrite, func(c *Config) error {
		c.Servers = append(c.Servers, server)
		return nil
	})
}

// Following returns the settings for a roster's addresses, by number, where the file has yet to
// learn that servers were added or removed. It fails if the file's tables have been shifted. A follower
// can miss both that a server was removed, and that a new one was put at its address.
func Following(settings []Server, urls []string, follower bool) ([]Server, error) {
	for i, setting := range settings {
		if other := slices.Index(urls, setting.URL); len(settings) < len(urls) && other > i && (!follower || urls[i] != "") {
			return nil, fmt.Errorf("%s has server %d in table %d; give each removed server a table with url = %q", FileName, other+1, i+1, Removed)
		}
	}

	settings = append(slices.Clone(settings), make([]Server, max(len(urls)-len(settings), 0))...)
	for i, url := range urls {
		if own := settings[i].URL; url == "" || own == "" || own == Removed {
			settings[i] = Server{URL: url}
		}
	}
	return settings, nil
}

// URLs returns the servers' addresses.
func URLs(settings []Server) (urls []string) {
	for _, setting := range settings {
		urls = append(urls, setting.URL)
	}
	return urls
}
