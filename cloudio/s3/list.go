package s3

import (
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"net/url"

	"github.com/minio/minio-go/v7"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/cloudio/internal/web"
)

var (
	errEnough   = errors.New("enough")
	errCutShort = errors.New("the listing is cut short, without a way to go on")
)

func (s *store) List(ctx context.Context, dir string, visit func(cloudio.Object) error) error {
	return web.List(s.prefix, dir, visit, func(listing *web.Listing) error {
		return s.failure(ctx, "list", dir, s.list(ctx, listOptions(s.prefix+dir, 0), func(object minio.ObjectInfo) error {
			return listing.Add(object.Key, object.Size, object.StorageClass == "GLACIER" || object.StorageClass == "DEEP_ARCHIVE")
		}))
	})
}

func (s *store) list(ctx context.Context, options minio.ListObjectsOptions, visit func(minio.ObjectInfo) error) error {
	options.UseV1 = s.listsByMarker.Load()
	begun := false

	err := s.call(ctx, func(ctx context.Context, c *minio.Core) error {
		for object := range c.ListObjectsIter(ctx, s.bucket, options) {
			if object.Err != nil {
				return object.Err
			}

			begun = true
			if err := visit(object); err != nil {
				return err
			}
		}

		return nil
	})

	// A service that knows only the first form answers the second in that form.
	if errors.Is(err, errCutShort) && !begun && !options.UseV1 && !options.WithVersions {
		s.listsByMarker.Store(true)
		return s.list(ctx, options, visit)
	}

	return err
}

// A pageSize of zero leaves it to the server.
func listOptions(prefix string, pageSize int) minio.ListObjectsOptions {
	return minio.ListObjectsOptions{Prefix: prefix, MaxKeys: pageSize, Recursive: true, FetchOwner: new(false)}
}

// checkPage insists on the root element, or any web page would be an empty
// listing, and on a new start for each page, or the library would list for ever.
func checkPage(document []byte, query url.Values, pages web.Pages) error {
	var page struct {
		XMLName               xml.Name
		IsTruncated           bool
		NextContinuationToken string
	}
	if err := xml.Unmarshal(document, &page); err != nil {
		return fmt.Errorf("the answer is not a listing: %w", err)
	}

	switch root, versions := page.XMLName.Local, query.Has("versions"); {
	case versions && root == "ListBucketResult":
		return errors.ErrUnsupported
	case root != "ListBucketResult" && (!versions || root != "ListVersionsResult"):
		return errors.New("the answer is not a listing")
	case page.IsTruncated && query.Has("list-type") && page.NextContinuationToken == "":
		return errCutShort
	}

	return pages.Turn(query.Encode())
}
