package rclone

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os/exec"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio/internal/report"
	"github.com/fmsrfs/fmsrfs/cloudio/internal/web"
)

const (
	user         = "fmsrfs"
	startTimeout = time.Minute
	exitPatience = time.Second
	maxGreeting  = 64 << 10
)

// Flags win over the RCLONE_ variables that the user may have set for other work.
var (
	commonArguments = []string{
		"--log-file=", "--ask-password=false", "--dry-run=false", "--interactive=false", "--ignore-times",
		"--ignore-existing=false", "--low-level-retries=2", "--contimeout=10s",
		// rclone sees no progress while the kernel sends what it has taken, which on a slow line is minutes.
		"--timeout=10m",
		// B2 would only hide a deleted file, and go on billing it.
		"--b2-hard-delete",
	}
	controlArguments = []string{
		"rcd", "--rc-addr=127.0.0.1:0", "--rc-serve", "--rc-no-auth=false", "--rc-htpasswd=",
		"--rc-server-read-timeout=24h", "--rc-server-write-timeout=24h",
	}
)

var (
	addressPattern = regexp.MustCompile(`Serving (?:remote control|restic REST API) on \[?http://(127\.0\.0\.1:\d+)/`)
	// complaintPattern finds the lines in which rclone says what is wrong, without their dates.
	complaintPattern = regexp.MustCompile(`(?m)^.*?((?:Failed to|Fatal error|ERROR|CRITICAL|panic).*)$`)
)

// child is one rclone process. Other local users can reach its port, so it wants
// a password, which it gets through its environment where they cannot look.
type child struct {
	password string
	kill     context.CancelCauseFunc

	greeting  []byte // its log until address is known; used by Write alone
	log       report.Tail
	complaint atomic.Pointer[string] // the latest

	ready   chan struct{} // closed once address is set
	address string

	ended chan struct{} // closed once it is gone, and err is set
	err   error
}

func spawn(env, arguments []string) *child {
	life, kill := context.WithCancelCause(context.Background())
	c := &child{password: rand.Text(), kill: kill, ready: make(chan struct{}), ended: make(chan struct{})}

	command := exec.CommandContext(life, "rclone", slices.Concat(arguments, commonArguments)...)
	command.Env = append(slices.Clip(env), "RCLONE_RC_USER="+user, "RCLONE_RC_PASS="+c.password, "RCLONE_USER="+user, "RCLONE_PASS="+c.password)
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

	for _, match := range complaintPattern.FindAllSubmatch(p, -1) {
		c.complaint.Store(new(string(match[1])))
	}

	return c.log.Write(p)
}

func (c *child) explainExit(exit, killed error) error {
	switch {
	case killed != nil:
		return killed
	case errors.Is(exit, exec.ErrNotFound):
		return report.Denied("rclone is not in the PATH; install it")
	case c.complaint.Load() != nil:
		return classify("rclone ended: " + *c.complaint.Load())
	case exit != nil:
		return fmt.Errorf("rclone ended: %w: %s", exit, &c.log)
	default:
		return fmt.Errorf("rclone ended: %s", &c.log)
	}
}

// explain prefers rclone's last words to the broken connection that its end causes.
func (c *child) explain(ctx context.Context, broken error) error {
	select {
	case <-c.ended:
		return c.err
	case <-time.After(exitPatience):
	case <-ctx.Done():
	}

	return broken
}

// complaintAbout returns what rclone has just logged about an object, if anything.
func (c *child) complaintAbout(name string) string {
	const tries, pause = 10, 10 * time.Millisecond // the log travels apart from the answer

	for range tries {
		if words := c.complaint.Load(); words != nil && strings.Contains(*words, name) {
			return *words
		}
		time.Sleep(pause)
	}

	return ""
}

func (c *child) send(ctx context.Context, transport *web.Transport, path string, request web.Request) (*http.Response, error) {
	if err := c.await(ctx); err != nil {
		return nil, err
	}

	response, err := transport.Send(ctx, url.URL{Scheme: "http", Host: c.address, Path: path}, request, c.authorize)
	if err != nil {
		return nil, c.explain(ctx, err)
	}

	return response, nil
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
