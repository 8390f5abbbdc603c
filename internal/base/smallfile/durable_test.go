package smallfile

import (
	"os"
	"path/filepath"
	"testing"
)

func TestWriteFileReplacesPrivately(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte("old and longer"), 0o644); err != nil {
		t.Fatal(err)
	}

	if err := WriteFile(path, []byte("new")); err != nil {
		t.Fatal(err)
	}

	data, _ := os.ReadFile(path)
	info, err := os.Stat(path)

	if err != nil || string(data) != "new" || info.Mode().Perm() != 0o600 {
		t.Errorf("got %q, %v, %v", data, info, err)
	}
}

func TestFailedWriteLeavesNothing(t *testing.T) {
	dir := t.TempDir()

	occupied := filepath.Join(dir, "directory")
	if err := os.Mkdir(occupied, 0o700); err != nil {
		t.Fatal(err)
	}

	if err := WriteFile(occupied, nil); err == nil {
		t.Error("a directory was replaced")
	}
	if entries, _ := os.ReadDir(dir); len(entries) != 1 {
		t.Errorf("left %v", entries)
	}
}
