package paths

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func TestResolve(t *testing.T) {
	root, err := filepath.EvalSymlinks(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}

	for link, target := range map[string]string{
		"relative": "real", "absolute": root + "/relative/sub", "loop": "loop", "up": "absolute/../beside",
	} {
		if err := os.Symlink(target, filepath.Join(root, link)); err != nil {
			t.Fatal(err)
		}
	}

	for path, want := range map[string]string{
		"missing/x": "missing/x", "relative": "real", "absolute/new": "real/sub/new", "loop/x": "loop/x",
		"up": "real/beside",
	} {
		if got := Resolve(filepath.Join(root, path)); got != filepath.Join(root, want) {
			t.Errorf("%s: got %s, want %s", path, got, want)
		}
	}
}

func TestResolveOutside(t *testing.T) {
	root := Resolve(t.TempDir())
	mount := filepath.Join(root, "mount")

	err := errors.Join(os.Mkdir(mount, 0o700), os.Symlink("mount", root+"/in"), os.Symlink("..", mount+"/out"))
	if err != nil {
		t.Fatal(err)
	}

	if got := Resolve(root + "/in/out/x"); got != root+"/x" {
		t.Errorf("got %s, want both links followed", got)
	}
	if got := ResolveOutside([]string{mount}, root+"/in/out/x"); got != mount+"/out/x" {
		t.Errorf("got %s, want the link inside the mount left alone", got)
	}
}

func TestWithin(t *testing.T) {
	for pair, want := range map[[2]string]bool{
		{"/a", "/a"}: true, {"/a/b", "/a"}: true, {"/a", "/"}: true, {"/a/..b", "/a"}: true,
		{"/ab", "/a"}: false, {"/a", "/a/b"}: false, {"/", "/a"}: false,
	} {
		if Within(pair[0], pair[1]) != want {
			t.Errorf("%v: want %v", pair, want)
		}
	}
}
