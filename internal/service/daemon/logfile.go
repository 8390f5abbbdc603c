package daemon

import (
	"os"
	"path/filepath"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/fmsrfs/fmsrfs/internal/base/units"
)

const (
	logName    = "fmsrfs.log"
	maxLogSize = 4 * units.MiB
)

// logFile is a log of bounded size: when it is full, it replaces the one older
// log and starts anew.
type logFile struct {
	path   string
	limit  int64
	opened func(*os.File) // is told of each new file

	mu   sync.Mutex // guards file
	file *os.File
}

// openLog also points standard error at the log, so that a crash is recorded.
func openLog(home string) *logFile {
	l := &logFile{
		path:   filepath.Join(home, logName),
		limit:  maxLogSize,
		opened: func(file *os.File) { _ = unix.Dup2(int(file.Fd()), unix.Stderr) },
	}
	l.reopen()

	return l
}

// Write never fails: a full disk must not stop the daemon, and there is nowhere
// else to complain.
func (l *logFile) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()

	if info, err := l.file.Stat(); err != nil {
		l.reopen()
	} else if info.Size()+int64(len(line)) > l.limit {
		_ = os.Rename(l.path, l.path+".1")
		l.reopen()
	}

	_, _ = l.file.Write(line)

	return len(line), nil
}

func (l *logFile) reopen() {
	_ = l.file.Close()

	l.file, _ = os.OpenFile(l.path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if l.file != nil {
		l.opened(l.file)
	}
}
