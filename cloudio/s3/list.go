package s3

import (
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/cloudio/internal/web"
)

// page insists on its root element, or any web page would be an empty listing.
type page struct {
	XMLName               xml.Name `xml:"ListBucketResult"`
	IsTruncated           bool
	NextContinuationToken string
	Contents              []struct {
		Key  string
		Size int64
	}
}

func (s *store) List(ctx context.Context, dir string, visit func(cloudio.Object) error) error {
	if err := cloudio.CheckDir(dir); err != nil {
		return err
	}

	query := url.Values{"prefix": {s.prefix + dir}}
	for last := ""; ; {
		p, err := s.fetchPage(ctx, query)
		if err == nil {
			last, err = p.follows(last, query)
		}
		if err != nil {
			return s.failure(ctx, "list", dir, err)
		}

		for _, object := range p.Contents {
			name := strings.TrimPrefix(object.Key, s.prefix)
			if !cloudio.ValidName(name) {
				continue
			}
			if err := visit(cloudio.Object{Name: name, Size: object.Size}); err != nil {
				return err
			}
		}

		if !p.IsTruncated {
			return nil
		}
		query.Set("continuation-token", p.NextContinuationToken)
	}
}

func (s *store) fetchPage(ctx context.Context, query url.Values) (page, error) {
	query.Set("list-type", "2")

	response, err := s.send(ctx, "", web.Request{Method: http.MethodGet, Query: query})
	if err != nil {
		return page{}, err
	}
	defer web.Discard(response)

	if response.StatusCode != http.StatusOK {
		return page{}, unexpected(response)
	}

	document, err := web.ReadDocument(response)
	if err != nil {
		return page{}, err
	}

	return parsePage(document)
}

func parsePage(document []byte) (page, error) {
	var p page
	if err := xml.Unmarshal(document, &p); err != nil {
		return page{}, fmt.Errorf("the answer is not a listing: %w", err)
	}

	return p, nil
}

// follows checks that the page answers the query and goes on from the last key,
// so that no listing repeats. It returns the new last key.
func (p page) follows(last string, query url.Values) (string, error) {
	if p.IsTruncated && (p.NextContinuationToken == "" || p.NextContinuationToken == query.Get("continuation-token")) {
		return "", errors.New("the listing is cut short, without a way to go on")
	}

	for _, object := range p.Contents {
		if object.Key <= last || object.Size < 0 || !strings.HasPrefix(object.Key, query.Get("prefix")) {
			return "", errors.New("the listing is out of order, or not the one asked for")
		}
		last = object.Key
	}

	return last, nil
}
