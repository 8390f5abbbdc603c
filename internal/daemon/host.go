package daemon

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/sirupsen/logrus"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/control"
)

// host is an open archive, and the means to run other commands' operations on it.
type host struct {
	archive *archive.Archive
	server  *control.Server
	daemon  *Daemon // nil in a command that has opened the archive for itself
}

// openHost takes the home's lock. It does not listen yet.
func openHost(ctx context.Context, c Client, options archive.Options) (*host, error) {
	options.Logger = c.Log

	opened, err := archive.Open(ctx, c.Home, options)
	if err != nil {
		return nil, err
	}

	h := &host{archive: opened, server: control.NewServer()}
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

// warningRelay is a logrus hook that passes warnings to the commands being served.
type warningRelay struct{ server *control.Server }

func (warningRelay) Levels() []logrus.Level {
	return []logrus.Level{logrus.ErrorLevel, logrus.WarnLevel}
}

func (w warningRelay) Fire(entry *logrus.Entry) error {
	w.server.Warn(Describe(entry))
	return nil
}

// Describe returns a log entry's message and fields as a sentence.
func Describe(entry *logrus.Entry) string {
	var details []string

	for _, name := range slices.Sorted(maps.Keys(entry.Data)) {
		if name != logrus.ErrorKey {
			details = append(details, fmt.Sprintf("%s %v", name, entry.Data[name]))
		}
	}

	text := entry.Message
	if details != nil {
		text += " (" + strings.Join(details, ", ") + ")"
	}
	if cause, ok := entry.Data[logrus.ErrorKey]; ok {
		text += fmt.Sprintf(": %v", cause)
	}

	return text
}
