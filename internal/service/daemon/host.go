package daemon

import (
	"context"

	"github.com/sirupsen/logrus"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/service/control"
)

// host is an open archive, and the means to run other commands' operations on it.
type host struct {
	archive *archive.Archive
	server  *control.Server
	log     logrus.FieldLogger
	daemon  *Daemon // nil in a command that has opened the archive for itself
}

// openHost takes the home's lock. It does not listen yet.
func openHost(ctx context.Context, c Client, options archive.Options) (*host, error) {
	options.Logger = c.Log

	opened, err := archive.Open(ctx, c.Home, options)
	if err != nil {
		return nil, err
	}

	h := &host{archive: opened, server: control.NewServer(), log: c.Log}
	c.Log.AddHook(warningRelay{h.server})

	for _, operation := range served {
		operation.serve(h)
	}

	return h, nil
}

// close gives guests until grace ends, then frees the home. The socket goes
// before the lock does, so that it is never the next owner's that is removed.
func (h *host) close(grace context.Context) error {
	h.server.Shutdown(grace)

	return h.archive.Close()
}
