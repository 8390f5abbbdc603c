package reshape

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/paths"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/home/keyfile"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
)

// Rotate replaces the master key, and writes the new one to a file before anything else changes. With
// reencrypt it then seals all kept data anew. It needs every server, so that the former key's catalog
// is left on none. Given the same file again, it finishes what was interrupted.
func (r *Reshaper) Rotate(ctx context.Context, file string, reencrypt bool) (Result, error) {
	if err := r.Spool.Refusal(); err != nil {
		return Result{}, err
	}

	key, written, err := r.newKey(file)
	if err != nil {
		return Result{}, err
	}

	return measured(ctx, func(ctx context.Context, result *Result) error {
		if err := r.prepare(ctx); err != nil {
			return err
		}

		if !written {
			if err := r.writeKey(file, key); err != nil {
				return err
			}
		}

		if err := r.replaceKey(ctx, key, reencrypt); err != nil {
			return fmt.Errorf("%w; keep both keys, and run the same command again", err)
		}

		var recoded error
		if reencrypt {
			recoded = r.recode(ctx, result)
		}
		if err := cmp.Or(recoded, r.sweep(ctx)); err != nil {
			return fmt.Errorf("the key is replaced, but objects of the former one are left: %w; run the same command again", err)
		}
		return r.intend(func(i *intent) { i.Key = nil })
	})
}

// sweep deletes the former key's catalog and wrapped key, where servers allow that.
func (r *Reshaper) sweep(ctx context.Context) error {
	if !r.Identity().Unswept {
		return nil
	}

	err := r.Sweep(ctx)
	if err != nil && !r.Identity().Unswept {
		r.Logger.WithError(err).Warn("a server keeps objects that the former key or passphrase opens; remove them there")
		return nil
	}
	return err
}

// newKey draws a key, unless the file has the one of a rotation that this home has begun.
func (r *Reshaper) newKey(file string) (key integrity.MasterKey, written bool, err error) {
	for _, own := range r.Home.Parts() {
		if paths.Within(paths.Resolve(file), paths.Resolve(own)) {
			return key, false, errkind.Invalidf("%s belongs to the home; name a file of its own for the new key", file)
		}
	}
	for _, server := range r.Pool.Members() {
		if dir, isLocal := dial.LocalPath(server.URL()); isLocal && paths.Within(paths.Resolve(file), paths.Resolve(dir)) {
			return key, false, errkind.Invalidf("%s lies on server %d, which must not have the key; name another file", file, server.Number())
		}
	}

	if !home.Present(file) {
		return integrity.NewMasterKey(), false, nil
	}

	key, err = home.ReadKey(file)
	if err != nil || !bytes.Equal(catalog.NewKeys(key).Verifier, r.intent().Key) {
		return key, false, fmt.Errorf("%s exists, and is never overwritten; name a new file for the key", file)
	}
	return key, true, nil
}

func (r *Reshaper) prepare(ctx context.Context) error {
	return errkind.First(
		func() error { _, err := r.Comparer.RequireAll(ctx); return err },
		func() error { _, err := r.Comparer.Survey(ctx, r.Pool.All(), false); return err },

		// The new key will not open them.
		func() error { return r.MergeForks(ctx) },
		func() error { return r.Uploads.ClearWay(ctx) })
}

func (r *Reshaper) writeKey(file string, key integrity.MasterKey) error {
	if err := r.intend(func(i *intent) { i.Key = catalog.NewKeys(key).Verifier }); err != nil {
		return err
	}

	if err := keyfile.Write(file, key); err != nil {
		return fmt.Errorf("nothing was changed: %w; name a file in a directory that you can write to", err)
	}
	return nil
}

func (r *Reshaper) replaceKey(ctx context.Context, key integrity.MasterKey, reencrypt bool) error {
	return r.whileStopped(ctx, func() error {
		// That finishes any rotation that has begun.
		if err := r.ResumeUrgently(ctx); err != nil {
			return err
		}

		masters := r.Keys().Masters()
		switch newest := len(masters) - 1; {
		case !slices.Contains(masters, key):
			// Where descriptors stay, only such a commit makes the first release refuse.
			if !r.Pool.Roster().Extended {
				if err := r.ChangeRoster(ctx, func(*catalog.Roster) {}); err != nil {
					return err
				}
			}
			return r.Committer.Rotate(ctx, key, reencrypt)
		case reencrypt && r.Pool.Roster().LeastKey < newest:
			return r.ChangeRoster(ctx, func(roster *catalog.Roster) { roster.LeastKey = newest })
		default:
			return nil
		}
	})
}
