package daemon

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
)

func TestLogKeepsItsNewestLinesWithinTheLimit(t *testing.T) {
	dir := t.TempDir()
	log := &logFile{path: filepath.Join(dir, logName), limit: 10, opened: func(*os.File) {}}

	for i := range 7 {
		fmt.Fprintf(log, "%d...\n", i)
	}

	newer, _ := os.ReadFile(log.path)
	older, _ := os.ReadFile(log.path + ".1")
	files, _ := os.ReadDir(dir)

	if string(older) != "4...\n5...\n" || string(newer) != "6...\n" || len(files) != 2 {
		t.Errorf("got %q, then %q, in %v", older, newer, files)
	}
}
