package faults

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"

	"github.com/fmsrfs/fmsrfs/cloudio"
)

// Op is an operation of a Store.
type Op string

// The operations that hooks see.
const (
	Create Op = "create"
	Put    Op = "put"
	Get    Op = "get"
	List   Op = "list"
	Delete Op = "delete"
)

// ErrInjected is a ready-made failure, which matches cloudio.ErrUnreachable.
var ErrInjected = fmt.Errorf("injected fault: %w", cloudio.ErrUnreachable)

// Hook sees an operation with its object or directory, and may block or fail
// it. Hooks are called concurrently.
type Hook func(ctx context.Context, op Op, name string) error

// Fail fails every operation with err.
func Fail(err error) Hook {
	return func(_ context.Context, op Op, name string) error {
		return fmt.Errorf("%s %s: %w", op, name, err)
	}
}

// Hang blocks every operation until its context ends.
func Hang() Hook { return HangUntil(nil) }

// HangUntil blocks every operation until release is closed or its context ends.
func HangUntil(release <-chan struct{}) Hook {
	return func(ctx context.Context, _ Op, _ string) error {
		select {
		case <-release:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Only applies hook to one operation, on the names that start with prefix.
func Only(op Op, prefix string, hook Hook) Hook {
	return func(ctx context.Context, seen Op, name string) error {
		if seen != op || !strings.HasPrefix(name, prefix) {
			return nil
		}

		return hook(ctx, seen, name)
	}
}

// From applies hook from the nth call on, counting from 1. Stores that share
// the result share the count, as all servers do when the client crashes.
func From(n int, hook Hook) Hook {
	return counted(hook, func(call int64) bool { return call >= int64(n) })
}

// First applies hook to the first n calls.
func First(n int, hook Hook) Hook {
	return counted(hook, func(call int64) bool { return call <= int64(n) })
}

func counted(hook Hook, applies func(call int64) bool) Hook {
	var calls atomic.Int64

	return func(ctx context.Context, op Op, name string) error {
		if !applies(calls.Add(1)) {
			return nil
		}

		return hook(ctx, op, name)
	}
}
