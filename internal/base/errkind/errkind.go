// Package errkind has the kinds of failure that decide a command's exit code. Package
// archive exports them, and says what each means.
package errkind

import (
	"errors"
	"fmt"
)

// The kinds, told apart with errors.Is. Lost data is segment.ErrLost.
var (
	ErrNoArchive = errors.New("no archive")
	ErrBusy      = errors.New("the home is in use by another process")
	ErrInvalid   = errors.New("invalid option")
	ErrNeedKey   = errors.New("the recovery key or the passphrase is needed; give --key-file or --passphrase-file")
	ErrWrongKey  = errors.New("wrong key")
	ErrReadOnly  = errors.New("this home is read-only")
	ErrDegraded  = errors.New("redundancy is reduced")
)

// kindError has a message of its own, and matches its kinds.
type kindError struct {
	message string
	kinds   []error
}

func (e *kindError) Error() string   { return e.message }
func (e *kindError) Unwrap() []error { return e.kinds }

// New returns an error that matches the kinds, without repeating their text.
func New(message string, kinds ...error) error { return &kindError{message: message, kinds: kinds} }

// Errorf is New with one kind and a format.
func Errorf(kind error, format string, args ...any) error {
	return New(fmt.Sprintf(format, args...), kind)
}

// Invalidf reports an impossible option.
func Invalidf(format string, args ...any) error { return Errorf(ErrInvalid, format, args...) }

// First runs steps until one fails, and returns its error.
func First(steps ...func() error) error {
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}
