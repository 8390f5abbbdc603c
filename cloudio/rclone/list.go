package rclone

import (
	"context"
	"encoding/json"
	"errors"
	"strings"

	"github.com/fmsrfs/fmsrfs/cloudio"
)

const listOptions = `{"recurse": true, "filesOnly": true, "noModTime": true, "noMimeType": true}`

func (s *store) List(ctx context.Context, dir string, visit func(cloudio.Object) error) error {
	if err := cloudio.CheckDir(dir); err != nil {
		return err
	}

	arguments := s.object(strings.TrimSuffix(dir, "/"))
	arguments.Set("opt", listOptions)

	var visitErr error
	err := s.command(ctx, "operations/list", arguments, func(d *json.Decoder) error {
		return decodeList(d, dir, func(object cloudio.Object) bool {
			visitErr = visit(object)

			return visitErr == nil
		})
	})
	if visitErr != nil {
		return visitErr
	}

	// Under a root that exists, this directory merely has no objects.
	if errors.Is(err, cloudio.ErrMissing) && dir != "" {
		err = s.checkRoot(ctx)
	}

	return s.failure(ctx, "list", dir, err)
}

// decodeList reads {"list": [...]} an entry at a time, while yield returns true.
func decodeList(d *json.Decoder, dir string, yield func(cloudio.Object) bool) error {
	for _, want := range []json.Token{json.Delim('{'), "list", json.Delim('[')} {
		if token, err := d.Token(); err != nil || token != want {
			return errors.New("rclone's answer is not a listing")
		}
	}

	for d.More() {
		var entry struct {
			Path string
			Size int64
		}
		if err := d.Decode(&entry); err != nil {
			return err
		}

		ours := cloudio.ValidName(entry.Path) && strings.HasPrefix(entry.Path, dir) && entry.Size >= 0
		if ours && !yield(cloudio.Object{Name: entry.Path, Size: entry.Size}) {
			return nil
		}
	}

	// More is false at a broken end too, and that is not the whole listing.
	if token, err := d.Token(); err != nil || token != json.Delim(']') {
		return errors.New("rclone's listing broke off")
	}

	return nil
}
