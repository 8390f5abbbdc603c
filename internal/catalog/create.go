package catalog

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// ErrTaken reports that another home has written an object of the same name.
var ErrTaken = errors.New("another home has written it first")

// Append stores a commit on every server that takes it, and returns those that did not.
// It fails unless one more than the needed number have it, and with ErrTaken if another
// commit has its name.
func (l *Log) Append(ctx context.Context, commit Object) (segment.ServerSet, error) {
	return l.create(ctx, commit, l.need()+1)
}

// create starts with one server alone. Of two homes that write at the same moment, the
// loser then leaves nothing behind, and the winner can go on.
func (l *Log) create(ctx context.Context, o Object, quorum int) (lacking segment.ServerSet, err error) {
	early := make(map[int]error)
	for _, server := range l.members().Indexes() {
		if early[server] = l.fill(ctx, server, o); errors.Is(early[server], ErrTaken) {
			return 0, early[server]
		} else if early[server] == nil {
			break
		}
	}

	errs := l.each(func(server int, _ cloudio.Store) error {
		if err, asked := early[server]; asked {
			return err
		}
		return l.fill(ctx, server, o)
	})
	if count(errs, ErrTaken) > 0 {
		return failed(errs), fmt.Errorf("%s: %w", o.Name, ErrTaken)
	}
	return failed(errs), Quorum(quorum, errs)
}

// fill gives one server an object. It writes over a damaged copy, but never over
// another authentic object.
func (l *Log) fill(ctx context.Context, server int, o Object) error {
	err := cloudio.PutNew(ctx, l.stores[server], o.Name, o.Data)
	if !errors.Is(err, cloudio.ErrExists) {
		return err
	}

	switch there, err := l.Copy(ctx, server, o.Name); {
	case IsBad(err):
		return l.stores[server].Put(ctx, o.Name, o.Data)
	case err != nil:
		return err
	case !bytes.Equal(there.Data, o.Data):
		return fmt.Errorf("%s: %w", o.Name, ErrTaken)
	default:
		return nil
	}
}
