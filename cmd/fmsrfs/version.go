package main

import (
	"context"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"
)

// version is set by a release build: -ldflags "-X main.version=1.2.3".
var version string

type versionInfo struct {
	Version  string `json:"version"`
	Go       string `json:"go"`
	Platform string `json:"platform"`
}

func (a *app) versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "version",
		Short:   "Print the version",
		Example: "  fmsrfs version",
		Args:    takes(0, 0),
		RunE: a.action(func(context.Context, []string) error {
			info := versionInfo{programVersion(), runtime.Version(), runtime.GOOS + "/" + runtime.GOARCH}

			return show(a, info, nil, func() { a.out.line("fmsrfs %s (%s, %s)", info.Version, info.Go, info.Platform) })
		}),
	}
}

func programVersion() string {
	if version != "" {
		return version
	}

	if build, ok := debug.ReadBuildInfo(); ok && build.Main.Version != "" && build.Main.Version != "(devel)" {
		return build.Main.Version
	}

	return "devel"
}
