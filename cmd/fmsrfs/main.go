// Command fmsrfs keeps a directory on several independent servers, so that it
// outlives any of them. Run "fmsrfs help" for its commands.
//
// This package is flags and printing, one file a command. It holds no storage
// logic.
package main

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/units"
)

const (
	memoryLimit = 352 * units.MiB

	// lastChance is how long a command has left after a second signal.
	lastChance = 5 * time.Second
)

var errInterrupted = errors.New("interrupted; run the command again to finish it")

func main() {
	os.Exit(run(os.Args))
}

func run(args []string) int {
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(memoryLimit)
	}

	stop, hurry := watchSignals()
	a := newApp(hurry)

	defer startProfile(a.log)()

	done := make(chan error, 1)
	go func() { done <- a.execute(stop, args) }()

	select {
	case err := <-done:
		return a.exit(err)
	case <-hurry.Done():
	}

	select {
	case err := <-done:
		return a.exit(err)
	case <-time.After(lastChance):
		a.console.complain(errInterrupted)
		return exitFailed
	}
}

// watchSignals returns contexts that end with the first and the second signal.
func watchSignals() (stop, hurry context.Context) {
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM)

	if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
		signal.Notify(signals, syscall.SIGHUP)
	}

	stop, first := context.WithCancelCause(context.Background())
	hurry, second := context.WithCancelCause(context.Background())

	go func() {
		<-signals
		first(errInterrupted)
		<-signals
		second(errInterrupted)
	}()

	return stop, hurry
}
