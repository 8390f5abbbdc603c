package archive

import (
	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// Errors are told apart with errors.Is. An operation that ends in ErrDegraded or
// ErrLost has run to its end, and returns its result as well.
var (
	// ErrNoArchive means that the home holds no archive.
	ErrNoArchive = errkind.ErrNoArchive
	// ErrBusy means that another process has the home open.
	ErrBusy = errkind.ErrBusy
	// ErrInvalid means that an option is impossible. Nothing was changed.
	ErrInvalid = errkind.ErrInvalid
	// ErrNeedKey means that Recover was given neither a key file nor a passphrase.
	ErrNeedKey = errkind.ErrNeedKey
	// ErrWrongKey means that the key or passphrase is not this archive's.
	ErrWrongKey = errkind.ErrWrongKey
	// ErrReadOnly means that this home follows the archive, or was superseded.
	ErrReadOnly = errkind.ErrReadOnly
	// ErrIndexDamaged means that the local index must be rebuilt with Recover.
	ErrIndexDamaged = local.ErrIndexDamaged
	// ErrDegraded means that redundancy is reduced, but nothing is known to be lost.
	ErrDegraded = errkind.ErrDegraded
	// ErrLost means that some data cannot be recovered.
	ErrLost = segment.ErrLost
)
