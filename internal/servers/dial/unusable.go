package dial

import (
	"context"

	"github.com/fmsrfs/fmsrfs/cloudio"
)

// unusable stands for a server whose settings are incomplete. The archive opens
// without it, and each call says what is lacking.
type unusable struct {
	url   string
	cause error
}

func (u unusable) failure() error {
	return &cloudio.Error{Op: "open", Place: u.url, Kind: cloudio.ErrDenied, Cause: u.cause}
}

func (u unusable) Create(context.Context) error                            { return u.failure() }
func (u unusable) Put(context.Context, string, []byte) error               { return u.failure() }
func (u unusable) Get(context.Context, string, int64, []byte) (int, error) { return 0, u.failure() }
func (u unusable) Delete(context.Context, string) error                    { return u.failure() }
func (u unusable) Close() error                                            { return nil }

func (u unusable) List(context.Context, string, func(cloudio.Object) error) error {
	return u.failure()
}
