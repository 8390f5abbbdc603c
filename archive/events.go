package archive

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/fmsrfs/fmsrfs/cache"
)

const (
	eventCheck  = "check"
	eventRepair = "repair"
	maxEvents   = 200
)

// Event is a finished check or repair.
type Event struct {
	Time time.Time `json:"time"`
	// Kind is "check" or "repair".
	Kind         string `json:"kind"`
	BytesRead    int64  `json:"bytes_read"`
	BytesWritten int64  `json:"bytes_written"`
	Segments     int64  `json:"segments"`
	// Damaged counts the segments in which a check found damage.
	Damaged int64 `json:"damaged"`
	// Servers are those that were found bad, or repaired.
	Servers []int `json:"servers"`
}

// eventLog keeps the latest events.
type eventLog struct {
	mu    sync.Mutex // makes add atomic
	note  note[[]Event]
	added atomic.Uint64
}

func newEventLog(index *cache.Index) *eventLog {
	return &eventLog{note: noteOf[[]Event](index, "events")}
}

// add only warns of a failure, which takes nothing from the work that was done.
func (l *eventLog) add(logger logrus.FieldLogger, event Event) {
	l.mu.Lock()
	defer l.mu.Unlock()
	defer l.added.Add(1)

	events, err := l.note.get()
	if err == nil {
		event.Time = time.Now()
		err = l.note.set(append(events[max(len(events)+1-maxEvents, 0):], event))
	}
	if err != nil {
		logger.WithError(err).Warnf("could not record the %s", event.Kind)
	}
}

func (l *eventLog) all() ([]Event, error) { return l.note.get() }
