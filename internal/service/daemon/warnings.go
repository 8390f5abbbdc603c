package daemon

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/sirupsen/logrus"

	"github.com/fmsrfs/fmsrfs/internal/service/control"
)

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
