package main

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/sirupsen/logrus"
	"golang.org/x/term"

	"github.com/fmsrfs/fmsrfs/internal/base/progress"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
)

const (
	redrawInterval = 100 * time.Millisecond
	barWidth       = 20
	eraseLine      = "\r\x1b[K"
)

// console is standard error: messages, and on a terminal a progress bar that
// makes way for them.
type console struct {
	file *os.File

	mu    sync.Mutex // guards bar, shown and writes to file
	bar   *progressbar.ProgressBar
	shown progress.Update
}

func newConsole(file *os.File) *console {
	return &console{file: file}
}

func (c *console) Write(line []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()

	if c.bar != nil {
		fmt.Fprint(c.file, eraseLine)
	}

	return c.file.Write(line)
}

// note prints a line that is no part of the result.
func (c *console) note(format string, args ...any) {
	fmt.Fprintln(c, escape(fmt.Sprintf(format, args...)))
}

// ask reads the answer from standard input.
func (c *console) ask(ctx context.Context, question string) bool {
	fmt.Fprint(c, question, " [y/N] ")
	if !term.IsTerminal(int(os.Stdin.Fd())) {
		defer fmt.Fprintln(c) // nothing echoes the answer
	}

	answers := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(os.Stdin).ReadString('\n') // no answer is a no
		answers <- strings.ToLower(strings.TrimSpace(line))
	}()

	select {
	case answer := <-answers:
		return answer == "y" || answer == "yes"
	case <-ctx.Done():
		return false
	}
}

func (c *console) complain(err error) {
	c.note("fmsrfs: %s", oneLine(err))
}

// oneLine undoes the line breaks of joined errors.
func oneLine(err error) string {
	return strings.ReplaceAll(strings.TrimSpace(err.Error()), "\n", "; ")
}

// showProgress returns a context whose progress is drawn until done is called.
func (c *console) showProgress(ctx context.Context) (_ context.Context, done func()) {
	if !term.IsTerminal(int(c.file.Fd())) {
		return ctx, func() {}
	}

	throttle := progress.NewThrottle(redrawInterval, c.draw)

	return progress.With(ctx, throttle.Set), func() {
		throttle.Stop()

		c.mu.Lock()
		defer c.mu.Unlock()

		c.removeBar()
	}
}

func (c *console) draw(update progress.Update) {
	c.mu.Lock()
	defer c.mu.Unlock()

	if update.Total > 0 {
		update.Total = max(update.Total, update.Done)
	}

	// A full bar draws nothing more, so a total that then grows needs a new one.
	sameStage := update.Stage == c.shown.Stage && update.Done >= c.shown.Done && (update.Total == 0) == (c.shown.Total == 0)

	if c.bar == nil || !sameStage || c.bar.IsFinished() && update != c.shown {
		// A count given to a bar in its first instant would show as an absurd rate.
		c.removeBar()
		c.bar = c.newBar(update)
		_ = c.bar.RenderBlank()
	} else {
		if update.Total != c.shown.Total {
			c.bar.ChangeMax64(update.Total)
		}
		_ = c.bar.Set64(update.Done)
	}

	c.shown = update
}

func (c *console) newBar(update progress.Update) *progressbar.ProgressBar {
	const unknownTotal = -1

	total := update.Total
	if total == 0 {
		total = unknownTotal
	}

	options := []progressbar.Option{
		progressbar.OptionSetWriter(c.file),
		progressbar.OptionSetDescription(escape(update.Stage)),
		progressbar.OptionSetWidth(barWidth),
		progressbar.OptionShowCount(),
		progressbar.OptionShowBytes(update.Bytes),
		progressbar.OptionUseIECUnits(true),
		progressbar.OptionUseANSICodes(true),
		progressbar.OptionSetSpinnerChangeInterval(0), // or it draws from a goroutine of its own
	}
	if !update.Bytes {
		options = append(options, progressbar.OptionShowIts(), progressbar.OptionSetItsString(""))
	}

	return progressbar.NewOptions64(total, options...)
}

func (c *console) removeBar() {
	if c.bar != nil {
		fmt.Fprint(c.file, eraseLine)
		c.bar = nil
	}
}

// lineFormatter makes log entries look like the program's other messages.
type lineFormatter struct{}

func (lineFormatter) Format(entry *logrus.Entry) ([]byte, error) {
	prefix := "fmsrfs: "
	if entry.Level <= logrus.WarnLevel {
		prefix += "warning: "
	}

	return []byte(prefix + escape(strings.ReplaceAll(daemon.Describe(entry), "\n", "; ")) + "\n"), nil
}
