// Package testenv gives tests what they need of the machine: tools, privileges,
// the servers that scripts/services.sh starts, and repeatable randomness.
//
// A test that lacks something is skipped, and says what. When CI=true it fails
// instead, so that no test is left out unnoticed.
package testenv

import (
	"os"
	"os/exec"
	"testing"
	"time"
)

const (
	patience     = 60 * time.Second
	pollInterval = 10 * time.Millisecond
)

// Need ends the test unless ok. What completes the sentence "This test needs".
func Need(t testing.TB, ok bool, what string) {
	t.Helper()

	switch {
	case ok:
	case os.Getenv("CI") == "true":
		t.Fatalf("needs %s, and CI skips nothing", what)
	default:
		t.Skipf("needs %s; scripts/test.sh, run as root, provides it", what)
	}
}

// Root ends the test unless it runs as root.
func Root(t testing.TB) {
	t.Helper()
	Need(t, os.Geteuid() == 0, "root")
}

// Tool returns the path of a program, or ends the test.
func Tool(t testing.TB, name string) string {
	t.Helper()

	path, err := exec.LookPath(name)
	Need(t, err == nil, "the program "+name)

	return path
}

// FUSE ends the test unless it can mount.
func FUSE(t testing.TB) {
	t.Helper()

	device, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0)
	Need(t, err == nil, "access to /dev/fuse")
	device.Close()

	Tool(t, "fusermount3")
}

// Eventually waits for cond, and fails the test after a minute.
func Eventually(t testing.TB, what string, cond func() bool) {
	t.Helper()

	for deadline := time.Now().Add(patience); !cond(); time.Sleep(pollInterval) {
		if time.Now().After(deadline) {
			t.Fatalf("waited %v in vain for: %s", patience, what)
		}
	}
}
