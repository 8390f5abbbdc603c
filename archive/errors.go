package archive

import (
	"errors"
	"fmt"

	"github.com/fmsrfs/fmsrfs/cache"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// Errors are told apart with errors.Is. An operation that ends in ErrDegraded or
// ErrLost has run to its end, and returns its result as well.
var (
	// ErrNoArchive means that the home holds no archive.
	ErrNoArchive = errors.New("no archive")
	// ErrBusy means that another process has the home open.
	ErrBusy = errors.New("the home is in use by another process")
	// ErrInvalid means that an option is impossible. Nothing was changed.
	ErrInvalid = errors.New("invalid option")
	// ErrNeedKey means that Recover was given neither a key file nor a passphrase.
	ErrNeedKey = errors.New("the recovery key or the passphrase is needed; give --key-file or --passphrase-file")
	// ErrWrongKey means that the key or passphrase is not this archive's.
	ErrWrongKey = errors.New("wrong key")
	// ErrReadOnly means that this home follows the archive, or was superseded.
	ErrReadOnly = errors.New("this home is read-only")
	// ErrIndexDamaged means that the local index must be rebuilt with Recover.
	ErrIndexDamaged = cache.ErrIndexDamaged
	// ErrDegraded means that redundancy is reduced, but nothing is known to be lost.
	ErrDegraded = errors.New("redundancy is reduced")
	// ErrLost means that some data cannot be recovered.
	ErrLost = segment.ErrLost
)

// kindError has a message of its own, and matches its kinds.
type kindError struct {
	message string
	kinds   []error
}

func (e *kindError) Error() string   { return e.message }
func (e *kindError) Unwrap() []error { return e.kinds }

func errorOf(kind error, format string, args ...any) error {
	return &kindError{message: fmt.Sprintf(format, args...), kinds: []error{kind}}
}

func invalid(format string, args ...any) error { return errorOf(ErrInvalid, format, args...) }
