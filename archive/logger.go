package archive

import (
	"context"
	"io"
	"log/slog"
	"maps"
	"slices"

	"github.com/sirupsen/logrus"
)

func (o Options) logger() logrus.FieldLogger {
	if o.Logger != nil {
		return o.Logger
	}

	logger := logrus.New()
	logger.SetOutput(io.Discard)
	if o.Slog != nil {
		logger.SetLevel(logrus.DebugLevel)
		logger.AddHook(slogHook{o.Slog})
	}
	return logger
}

// slogHook passes logrus's entries on.
type slogHook struct{ to *slog.Logger }

func (slogHook) Levels() []logrus.Level { return logrus.AllLevels }

func (h slogHook) Fire(entry *logrus.Entry) error {
	level := slog.LevelError
	switch entry.Level {
	case logrus.WarnLevel:
		level = slog.LevelWarn
	case logrus.InfoLevel:
		level = slog.LevelInfo
	case logrus.DebugLevel, logrus.TraceLevel:
		level = slog.LevelDebug
	}

	var attrs []slog.Attr
	for _, key := range slices.Sorted(maps.Keys(entry.Data)) {
		attrs = append(attrs, slog.Any(key, entry.Data[key]))
	}

	h.to.LogAttrs(context.Background(), level, entry.Message, attrs...)
	return nil
}
