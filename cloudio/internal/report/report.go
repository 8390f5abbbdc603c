// Package report turns what went wrong in a remote backend into a Store's error.
package report

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"unicode"

	"github.com/fmsrfs/fmsrfs/cloudio"
)

const maxMessage = 500

type classified struct {
	kind    error
	message string
}

func (c *classified) Error() string { return c.message }
func (c *classified) Unwrap() error { return c.kind }

// Missing is the cause for a server that said that it has no such thing.
func Missing(message string) error {
	return &classified{kind: cloudio.ErrMissing, message: message}
}

// Denied is the cause for a failure that asking again will not cure.
func Denied(message string) error {
	return &classified{kind: cloudio.ErrDenied, message: message}
}

// Full is the cause for a server that has no room.
func Full(message string) error {
	return &classified{kind: cloudio.ErrFull, message: message}
}

// Exists is the cause for a name that a PutNew found taken.
func Exists() error {
	return &classified{kind: cloudio.ErrExists, message: "another object has that name"}
}

// Failure returns nil for a nil cause. A cause that was not made
// here proves nothing about the object, and so becomes ErrUnreachable.
func Failure(ctx context.Context, op, place string, cause error) error {
	if cause == nil {
		return nil
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}

	kind := cloudio.ErrUnreachable
	if known, ok := errors.AsType[*classified](cause); ok {
		kind = known.kind
	}

	return &cloudio.Error{Op: op, Place: place, Kind: kind, Cause: errors.New(printable(cause.Error()))}
}

// printable makes one short line of a message, parts of which a server chose
// and which will reach a terminal.
func printable(message string) string {
	words := strings.FieldsFunc(message, func(r rune) bool { return r == ' ' || !unicode.IsPrint(r) })

	return fmt.Sprintf("%.*s", maxMessage, strings.Join(words, " "))
}

// Of is the cause for a failure of any kind.
func Of(kind error, message string) error {
	return &classified{kind: kind, message: message}
}
