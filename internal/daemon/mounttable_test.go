package daemon

import (
	"os"
	"path/filepath"
	"testing"
)

func TestResolve(t *testing.T) {
	root, err := filepath.EvalSymlinks(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}

	for link, target := range map[string]string{"relative": "real", "absolute": root + "/relative/sub", "loop": "loop"} {
		if err := os.Symlink(target, filepath.Join(root, link)); err != nil {
			t.Fatal(err)
		}
	}

	for path, want := range map[string]string{
		"missing/x": "missing/x", "relative": "real", "absolute/new": "real/sub/new", "loop/x": "loop/x",
	} {
		if got := Resolve(filepath.Join(root, path)); got != filepath.Join(root, want) {
			t.Errorf("%s: got %s, want %s", path, got, want)
		}
	}
}
