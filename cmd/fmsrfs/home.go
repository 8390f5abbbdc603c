package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
)

// client finds the home.
func (a *app) client() (daemon.Client, error) {
	home := a.homeFlag
	if home == "" {
		home = os.Getenv("FMSRFS_HOME")
	}

	if data := os.Getenv("XDG_DATA_HOME"); home == "" && filepath.IsAbs(data) {
		home = filepath.Join(data, "fmsrfs")
	} else if home == "" {
		home = "~/.local/share/fmsrfs"
	}

	home, err := units.ParsePath(home, "")
	if err != nil {
		return daemon.Client{}, fmt.Errorf("find the home: %w, with --home", err)
	}

	return daemon.Client{Home: home, Log: a.log}, nil
}

// settings reads config.toml as it is now; a daemon has it as it was at mounting.
func (a *app) settings() (config.Config, error) {
	client, err := a.client()
	if err != nil {
		return config.Config{}, err
	}

	settings, err := config.Load(filepath.Join(client.Home, config.FileName))
	if errors.Is(err, fs.ErrNotExist) && !archive.Exists(client.Home) {
		return settings, noArchive(client.Home)
	}

	return settings, err
}

func noArchive(home string) error {
	return fmt.Errorf("%s holds no archive; run `fmsrfs init` or `fmsrfs recover`, or name another home with --home", home)
}

// suggest spells a command so that it can be pasted and reach the same home.
func (a *app) suggest(command string) string {
	if a.homeFlag == "" {
		return "fmsrfs " + command
	}

	return "fmsrfs " + command + " --home " + shellQuote(a.homeFlag)
}
