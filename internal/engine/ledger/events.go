package ledger

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/fmsrfs/fmsrfs/internal/local"
)

// The kinds of events.
const (
	CheckEvent  = "check"
	RepairEvent = "repair"
)

const maxEvents = 200

// Event is a finished check or repair; see archive.Event.
type Event struct {
	Time         time.Time `json:"time"`
	Kind         string    `json:"kind"`
	BytesRead    int64     `json:"bytes_read"`
	BytesWritten int64     `json:"bytes_written"`
	Segments     int64     `json:"segments"`
	Damaged      int64     `json:"damaged"`
	Servers      []int     `json:"servers"`
}

// Events keeps the latest events.
type Events struct {
	logger logrus.FieldLogger
	added  atomic.Uint64

	mu   sync.Mutex // makes Add atomic
	note local.Note[[]Event]
}

// NewEvents returns the events in an index.
func NewEvents(index *local.Index, logger logrus.FieldLogger) *Events {
	return &Events{logger: logger, note: local.NoteOf[[]Event](index, "events")}
}

// Add only warns of a failure, which takes nothing from the work that was done.
func (l *Events) Add(event Event) {
	l.mu.Lock()
	defer l.mu.Unlock()
	defer l.added.Add(1)

	events, err := l.note.Get()
	if err == nil {
		event.Time = time.Now()
		err = l.note.Set(append(events[max(len(events)+1-maxEvents, 0):], event))
	}
	if err != nil {
		l.logger.WithError(err).Warnf("could not record the %s", event.Kind)
	}
}

// All returns the events, the oldest first.
func (l *Events) All() ([]Event, error) { return l.note.Get() }

// Added counts the events since the home was opened.
func (l *Events) Added() uint64 { return l.added.Load() }
