package dial

import (
	"errors"
	"fmt"
	"net/url"
	"path/filepath"
	"strings"

	"github.com/fmsrfs/fmsrfs/internal/base/paths"
)

// LocalPath returns the absolute path of a server that is a directory.
func LocalPath(url string) (string, bool) {
	p, err := parse(url)
	if err != nil || p.scheme != fileScheme {
		return "", false
	}

	return p.path, true
}

func parsePath(text string) (place, error) {
	path, err := paths.ExpandHome(text)
	if err == nil {
		path, err = filepath.Abs(path)
	}
	if err != nil {
		return place{}, fmt.Errorf("server %s: %w; give an absolute path", text, err)
	}

	return place{scheme: fileScheme, path: path}, nil
}

func parseFileURL(text string) (place, error) {
	u, err := url.Parse(text)
	if err != nil || u.User != nil || (u.Host != "" && u.Host != "localhost") ||
		!filepath.IsAbs(u.Path) || strings.ContainsAny(text, "?#") {
		return place{}, errors.New("malformed file URL: write file:///PATH, or simply /PATH")
	}

	return place{scheme: fileScheme, path: filepath.Clean(u.Path)}, nil
}
