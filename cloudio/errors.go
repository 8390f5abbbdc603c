package cloudio

import "fmt"

// ErrDenied is the kind of ErrUnreachable that asking again will not cure: the
// credentials are absent or wrong, or the server is read-only or full.
var ErrDenied error = deniedError{}

type deniedError struct{}

func (deniedError) Error() string { return "denied" }
func (deniedError) Unwrap() error { return ErrUnreachable }

// These are kinds of ErrDenied.
var (
	// ErrFull means that the server has no room, or that the account's quota is spent.
	ErrFull error = denial("full")

	// ErrExists means that PutNew found its name taken.
	ErrExists error = denial("exists")
)

type denial string

func (d denial) Error() string { return string(d) }
func (denial) Unwrap() error   { return ErrDenied }

// Error describes a failed operation of a Store.
type Error struct {
	Op    string // create, put, get, list or delete
	Place string // the path or URL of the object or directory
	Kind  error  // ErrMissing, ErrCorrupt, ErrUnreachable, ErrDenied, or a kind of that
	Cause error
}

func (e *Error) Error() string {
	return fmt.Sprintf("%s %s: %v: %v", e.Op, e.Place, e.Kind, e.Cause)
}

// Unwrap returns the kind alone. A cause such as a network time-out would match
// context.DeadlineExceeded, and pass for the end of the caller's context.
func (e *Error) Unwrap() error { return e.Kind }
