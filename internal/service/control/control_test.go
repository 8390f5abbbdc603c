package control

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sirupsen/logrus"
	"github.com/sirupsen/logrus/hooks/test"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/progress"
)

const (
	echo  = Method[string, []string]("echo")
	block = Method[int, int]("block")
)

// fixture is a server whose block method runs until it is cancelled.
type fixture struct {
	*Server

	home             string
	started, stopped chan struct{}
}

func serve(t *testing.T, home string) fixture {
	t.Helper()

	f := fixture{Server: NewServer(), home: home, started: make(chan struct{}), stopped: make(chan struct{})}

	echo.Handle(f.Server, func(ctx context.Context, text string) ([]string, error) {
		progress.Report(ctx, progress.Update{Stage: text, Done: 1})
		f.Warn("about " + text)

		return []string{text}, fmt.Errorf("echo: %w", archive.ErrDegraded)
	})

	block.Handle(f.Server, func(ctx context.Context, _ int) (int, error) {
		close(f.started)
		<-ctx.Done()
		close(f.stopped)

		return 0, ctx.Err()
	})

	if err := f.Listen(home); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { f.Shutdown(t.Context()) })

	return f
}

func (f fixture) dial(t *testing.T) *net.UnixConn {
	t.Helper()

	conn, err := Dial(f.home)
	if err != nil {
		t.Fatal(err)
	}

	return conn
}

// startBlocking returns once the server is running the call.
func (f fixture) startBlocking(ctx context.Context, conn *net.UnixConn) <-chan error {
	outcome := make(chan error, 1)

	go func() {
		log, _ := test.NewNullLogger()
		_, err := block.Call(ctx, conn, log, 0)
		outcome <- err
	}()
	<-f.started

	return outcome
}

func TestCallCarriesEverything(t *testing.T) {
	const name = "not \xff UTF-8"

	home := filepath.Join(t.TempDir(), strings.Repeat("longer than sun_path ", 10))
	if err := os.Mkdir(home, 0o700); err != nil {
		t.Fatal(err)
	}

	var stage string

	ctx := progress.With(t.Context(), func(u progress.Update) { stage = u.Stage })
	log, logged := test.NewNullLogger()

	result, err := echo.Call(ctx, serve(t, home).dial(t), log, name)

	if len(result) != 1 || result[0] != name || stage != name {
		t.Errorf("got %q and the stage %q", result, stage)
	}
	if !errors.Is(err, archive.ErrDegraded) || errors.Is(err, archive.ErrLost) || !strings.HasPrefix(err.Error(), "echo: ") {
		t.Errorf("got the error %v", err)
	}
	if last := logged.LastEntry(); last == nil || last.Message != "about "+name {
		t.Errorf("logged %v", last)
	}
}

func TestSocketIsPrivateAndReplacesAStaleOne(t *testing.T) {
	home := t.TempDir()

	stale, err := listen(home)
	if err != nil {
		t.Fatal(err)
	}
	_ = stale.Close()

	if _, err := Dial(home); !errors.Is(err, ErrNoServer) {
		t.Errorf("a stale socket: got %v", err)
	}

	f := serve(t, home)
	_ = f.dial(t).Close()

	if info, err := os.Stat(filepath.Join(home, socketName)); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("got %v, %v", info, err)
	}

	f.Shutdown(t.Context())

	if left, _ := os.ReadDir(home); len(left) != 0 {
		t.Errorf("left %v", left)
	}
}

func TestCancelledCallHasStoppedWhenItReturns(t *testing.T) {
	f := serve(t, t.TempDir())

	ctx, cancel := context.WithCancel(t.Context())
	outcome := f.startBlocking(ctx, f.dial(t))
	cancel()

	if err := <-outcome; !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}

	select {
	case <-f.stopped:
	default:
		t.Error("the operation is still running")
	}
}

func TestClientsDeathCancels(t *testing.T) {
	f := serve(t, t.TempDir())

	conn := f.dial(t)
	outcome := f.startBlocking(t.Context(), conn)
	_ = conn.Close()

	<-f.stopped

	if err := <-outcome; err == nil {
		t.Error("the call succeeded")
	}
}

func TestShutdownSendsCallsElsewhere(t *testing.T) {
	f := serve(t, t.TempDir())

	late := f.dial(t)
	outcome := f.startBlocking(t.Context(), f.dial(t))

	noGrace, cancel := context.WithCancel(t.Context())
	cancel()
	f.Shutdown(noGrace)

	if err := <-outcome; !errors.Is(err, ErrRetry) {
		t.Errorf("the running call: got %v", err)
	}
	if _, err := echo.Call(t.Context(), late, logrus.New(), ""); !errors.Is(err, ErrRetry) {
		t.Errorf("a call on an earlier connection: got %v", err)
	}
}

func TestOtherVersionIsNotRetried(t *testing.T) {
	f := serve(t, t.TempDir())

	for _, method := range []Method[bool, bool]{"unknown", "echo"} {
		_, err := method.Call(t.Context(), f.dial(t), logrus.New(), true)
		if err == nil || errors.Is(err, ErrRetry) || !strings.Contains(err.Error(), "another version") {
			t.Errorf("%s: got %v", method, err)
		}
	}
}
