package main

import (
	"bytes"
	"os"
	"path/filepath"
	"runtime/pprof"
	"strconv"
	"strings"

	"github.com/sirupsen/logrus"
)

const profileVariable = "FMSRFS_CPU_PROFILE"

// startProfile profiles the process if asked to. The file is written at the end,
// so a daemon's replaces that of the command that started it. A %p in its name
// becomes the process id.
func startProfile(log logrus.FieldLogger) (stop func()) {
	path := os.Getenv(profileVariable)

	var profile bytes.Buffer
	if path == "" || pprof.StartCPUProfile(&profile) != nil {
		return func() {}
	}

	// A daemon inherits the variable, but not the working directory.
	if absolute, err := filepath.Abs(path); err == nil {
		path = absolute
		_ = os.Setenv(profileVariable, path)
	}

	return func() {
		pprof.StopCPUProfile()

		path := strings.ReplaceAll(path, "%p", strconv.Itoa(os.Getpid()))
		if err := os.WriteFile(path, profile.Bytes(), 0o600); err != nil {
			log.Warnf("cannot save the profile: %v", err)
		}
	}
}
