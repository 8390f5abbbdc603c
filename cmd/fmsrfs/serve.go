package main

import (
	"context"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/fmsrfs/fmsrfs/internal/agent"
	"github.com/fmsrfs/fmsrfs/internal/base/paths"
	"github.com/fmsrfs/fmsrfs/internal/base/versioned"
	"github.com/fmsrfs/fmsrfs/internal/home/keyfile"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
)

type agentAddress struct {
	URL string `json:"url"`
}

func (a *app) serveCommand() *cobra.Command {
	var options agent.Options

	c := &cobra.Command{
		Use:   "serve STORE_URL",
		Short: "Run an agent beside a server's storage",
		Long: `Runs an agent in front of a directory or bucket. It answers checks with short
sketches and helps with repairs, which saves the owner's traffic. It holds no key
of the archive, and needs no home.

The first line of output is the URL to use for this server. Both the agent and its
clients need the same secret in $` + agent.TokenVariable + `.`,
		Example: `  export ` + agent.TokenVariable + `=$(openssl rand -hex 32)
  fmsrfs serve /srv/shards --listen 0.0.0.0:7477 --state /var/lib/fmsrfs-agent`,
		Args: takes(1, 1),
		RunE: a.action(func(ctx context.Context, args []string) error { return a.runServe(ctx, args[0], options) }),
	}

	flags := c.Flags()
	flags.Var(listenFlag(&options.Listen), "listen", "PORT (on loopback) or HOST:PORT; port 0 picks a free one")
	flags.Var(pathFlag(&options.StateDir, "DIR"), "state", "where the generated certificate is kept, so that the URL stays the same")
	flags.BoolVar(&options.AppendOnly, "append-only", false, "refuse to delete or change objects")
	flags.StringSliceVar(&options.AllowPeers, "allow-peer", nil, "an agent to read from in repairs, as `HOST`, HOST:PORT or CIDR (default loopback only)")
	flags.Var(pathFlag(&options.CertFile, "FILE"), "tls-cert", "your own certificate, in PEM")
	flags.Var(pathFlag(&options.KeyFile, "FILE"), "tls-key", "its private key, in PEM")

	return c
}

func (a *app) runServe(ctx context.Context, storeURL string, options agent.Options) error {
	options.Token = os.Getenv(agent.TokenVariable)

	switch {
	case options.Listen == "":
		return usagef("--listen is missing; give the address to serve, such as 0.0.0.0:7477")
	case (options.CertFile == "") != (options.KeyFile == ""):
		return usagef("--tls-cert and --tls-key belong together; give both or neither")
	case options.StateDir == "" && options.CertFile == "":
		return usagef("--state is missing; give a directory in which the agent can keep its certificate")
	case options.Token == "":
		return fmt.Errorf("an agent does not start without a token; set %s to a long random secret", agent.TokenVariable)
	}

	if keyfile.IsFeeble(options.Token) {
		a.log.Warnf("the token in %s is weak, and easy to guess; `head -c 24 /dev/urandom | base64` makes a good one", agent.TokenVariable)
	}

	store, err := dial.Open(storeURL, dial.Options{})
	if err != nil {
		return usagef("%w", err)
	}
	defer store.Close()

	// Clients can read whatever is in the store.
	for _, private := range []string{options.StateDir, options.KeyFile} {
		if private != "" && holds(store.URL, private) {
			return usagef("%s is inside the store, where clients could read the private key; keep it elsewhere", private)
		}
	}

	options.Store = store
	options.Dated, _ = store.Backend.(versioned.Dated)
	options.Ready = func(url string) {
		_ = show(a, agentAddress{url}, nil, func() { a.out.line("%s", url) })
	}

	return agent.Serve(ctx, options)
}

// holds reports whether a store is a directory that is or contains path.
func holds(storeURL, path string) bool {
	dir, local := dial.LocalPath(storeURL)

	return local && paths.Within(paths.Resolve(path), paths.Resolve(dir))
}
