package rclone

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio/internal/report"
)

const (
	user         = "fmsrfs"
	startTimeout = time.Minute
	exitPatience = time.Second
	maxGreeting  = 64 << 10
)

// Flags win over the RCLONE_ variables that the user may have set for other work.
var arguments = []string{
	"rcd", "--rc-addr=127.0.0.1:0", "--rc-serve", "--rc-no-auth=false", "--rc-htpasswd=",
	"--rc-server-read-timeout=24h", "--rc-server-write-timeout=24h",
	"--log-file=", "--ask-password=false", "--dry-run=false", "--interactive=false", "--ignore-times",
	"--ignore-existing=false", "--low-level-retries=2", "--contimeout=10s", "--timeout=1m",
}

var addressPattern = regexp.MustCompile(`Serving remote control on \[?http://(127\.0\.0\.1:\d+)/`)

// child is one rclone process. Other local users can reach its port, so it wants
// a password, which it gets through its environment where they cannot look.
type child struct {
	password string
	kill     context.CancelCauseFunc

	greeting []byte // its log until address is known; used by Write alone
	log      report.Tail

	ready   chan struct{} // closed once address is set
	address string

	ended chan struct{} // closed once it is gone, and err is set
	err   error
}

func spawn(env []string) *child {
	life, kill := context.WithCancelCause(context.Background())
	c := &child{password: rand.Text(), kill: kill, ready: make(chan struct{}), ended: make(chan struct{})}

	command := exec.CommandContext(life, "rclone", arguments...)
	command.Env = append(append(os.Environ(), env...), "RCLONE_RC_USER="+user, "RCLONE_RC_PASS="+c.password)
	command.Stderr, command.WaitDelay, command.SysProcAttr = c, exitPatience, attributes()

	go func() {
		// Linux ends the child with the thread that started it, not the process.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()

		c.err = c.explainExit(command.Run(), context.Cause(life))
		close(c.ended)
		kill(nil)
	}()

	go func() {
		select {
		case <-c.ready:
		case <-c.ended:
		case <-time.After(startTimeout):
			kill(fmt.Errorf("rclone named no address within %v; is its log level below NOTICE?", startTimeout))
		}
	}()

	return c
}

// Write takes rclone's log, which tells the port that it chose.
func (c *child) Write(p []byte) (int, error) {
	if c.address == "" && len(c.greeting) < maxGreeting {
		c.greeting = append(c.greeting, p...)

		if match := addressPattern.FindSubmatch(c.greeting); match != nil {
			c.address = string(match[1])
			close(c.ready)
		}
	}

	return c.log.Write(p)
}

func (c *child) explainExit(exit, killed error) error {
	switch {
	case killed != nil:
		return killed
	case errors.Is(exit, exec.ErrNotFound):
		return report.Denied("rclone is not in the PATH; install it")
	case exit != nil:
		return fmt.Errorf("rclone ended: %w: %s", exit, &c.log)
	default:
		return fmt.Errorf("rclone ended: %s", &c.log)
	}
}

func (c *child) await(ctx context.Context) error {
	select {
	case <-c.ready:
		return nil
	case <-c.ended:
		return c.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (c *child) authorize(request *http.Request) {
	request.SetBasicAuth(user, c.password)
}

func (c *child) gone() bool {
	select {
	case <-c.ended:
		return true
	default:
		return false
	}
}

func (c *child) stop() {
	c.kill(errors.New("the store is closed"))
	<-c.ended
}
