package storetest

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

// Spy records the processes of one program that the code under test starts.
type Spy struct {
	file string
}

// SpyOn puts a script first in the PATH, which notes its process id and then
// becomes the real program.
func SpyOn(t *testing.T, program string) Spy {
	t.Helper()

	path, dir := testenv.Tool(t, program), t.TempDir()
	spy := Spy{file: filepath.Join(dir, "pid")}

	script := fmt.Sprintf("#!/bin/sh\necho $$ >'%s'\nexec '%s' \"$@\"\n", spy.file, path)
	Must(t, os.WriteFile(filepath.Join(dir, program), []byte(script), 0o700))
	t.Setenv("PATH", dir+string(filepath.ListSeparator)+os.Getenv("PATH"))

	return spy
}

// Latest returns the id of the process that was started last.
func (s Spy) Latest(t *testing.T) int {
	t.Helper()

	text, err := os.ReadFile(s.file)
	Must(t, err)

	pid, err := strconv.Atoi(string(bytes.TrimSpace(text)))
	Must(t, err)

	return pid
}
