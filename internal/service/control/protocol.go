// Package control carries calls from a command to the process that has the home
// open, over a Unix socket in the home. It knows no operation by name.
//
// A connection carries one call, in gob, which keeps names that are not UTF-8:
//
//	client: header, request; once it is accepted, any chunks of input
//	server: event{Accepted}, any events with progress, warnings or output, event{Done}, result
//
// The call is cancelled when the client's side of the connection closes.
package control

import (
	"errors"
	"slices"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/progress"
)

var (
	// ErrRetry means that the server is leaving or gone, and did not finish the
	// call. The caller should find the home's next owner, or become it.
	ErrRetry = errors.New("the process that has the home open is leaving")

	// ErrNoServer means that nothing listens on the home's socket.
	ErrNoServer = errors.New("no process serves the home")
)

// sentinels are the errors that errors.Is still recognises after the crossing.
var sentinels = []error{
	ErrRetry,
	archive.ErrInvalid, archive.ErrDegraded, archive.ErrLost,
}

// Method names a call, and ties its request's type to its result's.
type Method[Request, Result any] string

type header struct {
	Method   string
	Progress bool // whether anyone is watching, since finding a total costs time
	In, Out  bool // whether the call has these streams
}

type event struct {
	Accepted bool
	Progress *progress.Update
	Warning  string
	Data     []byte // of the output
	Done     bool
	Failure  *failure
}

// failure is an error in transit.
type failure struct {
	Message   string
	Sentinels []string // by text, which outlasts a change of their order
}

func newFailure(err error) *failure {
	if err == nil {
		return nil
	}

	f := &failure{Message: err.Error()}

	for _, sentinel := range sentinels {
		if errors.Is(err, sentinel) {
			f.Sentinels = append(f.Sentinels, sentinel.Error())
		}
	}

	return f
}

func (f *failure) Error() string { return f.Message }

func (f *failure) Is(target error) bool {
	return slices.Contains(sentinels, target) && slices.Contains(f.Sentinels, target.Error())
}
