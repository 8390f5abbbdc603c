package sftp

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"github.com/pkg/sftp"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/cloudio/internal/report"
	"github.com/fmsrfs/fmsrfs/internal/base/flow"
	"github.com/fmsrfs/fmsrfs/internal/base/secrets"
)

const (
	// A refused login stands for this long. Servers ban those who keep trying.
	refusalLife = 10 * time.Second

	// ssh's own children, such as a ControlMaster, may keep its pipes open.
	exitPatience = time.Second

	usualLogin    = 5 * time.Second
	pulseInterval = 250 * time.Millisecond
)

// These win over the user's configuration: nobody is there to answer a prompt,
// a new or changed host key is refused, and the server gets nothing but SFTP.
var sshOptions = []string{
	"BatchMode=yes", "StrictHostKeyChecking=yes", "NoHostAuthenticationForLocalhost=no",
	"ForwardAgent=no", "ForwardX11=no", "ClearAllForwardings=yes", "PermitLocalCommand=no",
	"RemoteCommand=none", "RequestTTY=no",
}

// link is one ssh process, and the SFTP session over it.
type link struct {
	kill  context.CancelCauseFunc
	dog   *watchdog
	guard *guard
	born  time.Time

	ready  chan struct{} // closed once client is set
	client *sftp.Client

	ended   chan struct{} // closed once ssh is gone, and the two below are set
	err     error
	endedAt time.Time
}

func dial(config Config) (*link, error) {
	life, kill := context.WithCancelCause(context.Background())

	var stderr report.Tail
	ssh := exec.CommandContext(life, "ssh", arguments(config)...)
	ssh.Env, ssh.Stderr, ssh.WaitDelay = secrets.Environment(), &stderr, exitPatience

	// Out of reach of the terminal's Ctrl-C, which starts a drain that needs it.
	// It ends with us all the same, when its input does.
	ssh.SysProcAttr = &syscall.SysProcAttr{Setsid: true}

	stdin, stdout, err := start(ssh)
	if err != nil {
		kill(nil)

		return nil, report.Denied(fmt.Sprintf("%v; install OpenSSH's client", err))
	}

	l := &link{kill: kill, born: time.Now(), ready: make(chan struct{}), ended: make(chan struct{})}
	l.guard = &guard{answers: stdout}
	l.dog = newWatchdog(l.guard, config.StallTimeout, kill)

	go l.converse(stdin)
	go func() {
		defer close(l.ended)

		err := ssh.Wait()
		l.err, l.endedAt = explainExit(err, context.Cause(life), stderr.String()), time.Now()
		kill(nil)
	}()

	return l, nil
}

func arguments(config Config) []string {
	var args []string
	for _, option := range sshOptions {
		args = append(args, "-o", option)
	}

	for _, flag := range [][2]string{{"-F", config.SSHConfig}, {"-l", config.User}, {"-p", config.Port}} {
		if flag[1] != "" {
			args = append(args, flag[:]...)
		}
	}

	return append(args, "-s", "--", config.Host, "sftp")
}

func start(ssh *exec.Cmd) (io.WriteCloser, io.Reader, error) {
	stdin, err := ssh.StdinPipe()
	if err != nil {
		return nil, nil, err
	}

	stdout, err := ssh.StdoutPipe()
	if err != nil {
		return nil, nil, err
	}

	return stdin, stdout, ssh.Start()
}

// converse holds the SFTP session, and sees to it that ssh does not outlive it.
func (l *link) converse(stdin io.WriteCloser) {
	l.dog.begin()
	client, err := sftp.NewClientPipe(l.dog, stdin)
	l.dog.end()

	if err == nil {
		l.client = client
		close(l.ready)
		err = client.Wait()
	}

	// If ssh is ending by itself, it has the better explanation.
	select {
	case <-l.ended:
	case <-time.After(2 * exitPatience):
		l.kill(fmt.Errorf("the SFTP session failed: %w", err))
	}
}

func explainExit(exit, killed error, stderr string) error {
	switch {
	case killed != nil:
		return killed
	case strings.Contains(stderr, "Host key verification failed"):
		return report.Denied("the host key is unknown or has changed; connect once with ssh, and check its fingerprint, " +
			"since fmsrfs overrules any StrictHostKeyChecking setting")
	case strings.Contains(stderr, "Permission denied"):
		return report.Denied(stderr + "; ssh must be able to log in without asking, with a key or an agent")
	case stderr != "":
		return errors.New(stderr)
	case exit != nil:
		return fmt.Errorf("ssh ended: %w", exit)
	default:
		return errors.New("the server closed the connection")
	}
}

// await waits for the session. A login is a dozen round trips that do not show, so for a while it
// counts as life.
func (l *link) await(ctx context.Context) error {
	for !l.isReady() {
		if time.Since(l.born) < usualLogin {
			flow.Alive(ctx)
		}

		select {
		case <-l.ready:
		case <-l.ended:
			return l.err
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(pulseInterval):
		}
	}
	return nil
}

func (l *link) isReady() bool {
	select {
	case <-l.ready:
		return true
	default:
		return false
	}
}

// run waits for the session, and then for call, as long as ctx lasts.
func (l *link) run(ctx context.Context, call func(*sftp.Client) error) error {
	if err := l.await(ctx); err != nil {
		return err
	}

	done := make(chan error, 1)
	go func() {
		l.dog.begin()
		defer l.dog.end()

		done <- call(l.client)
	}()

	for heard := l.dog.heard.Load(); ; {
		select {
		case err := <-done:
			return l.classify(ctx, err)
		case <-l.ended:
			return l.err
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(pulseInterval):
		}

		// The library does not show whose packets are answered.
		if now := l.dog.heard.Load(); now != heard {
			flow.Heard(ctx, int(now-heard))
			heard = now
		}
	}
}

func (l *link) classify(ctx context.Context, err error) error {
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return report.Missing("no such file or directory")
	case errors.Is(err, fs.ErrPermission):
		return report.Denied("permission denied")
	case !errors.Is(err, sftp.ErrSSHFxConnectionLost):
		return err
	}

	select {
	case <-l.ended:
		return l.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// spent reports whether it is time for a new link.
func (l *link) spent() bool {
	select {
	case <-l.ended:
		return !errors.Is(l.err, cloudio.ErrDenied) || time.Since(l.endedAt) > refusalLife
	default:
		return false
	}
}

func (l *link) close() {
	l.kill(errClosed)
	<-l.ended
}
