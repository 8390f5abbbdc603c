package swift

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/cloudio/internal/web"
)

// Swift refuses a limit above its own, and some providers have this one.
const pageSize = "1000"

type entry struct {
	Name  string `json:"name"`
	Bytes int64  `json:"bytes"`
}

func (s *store) List(ctx context.Context, dir string, visit func(cloudio.Object) error) error {
	if err := cloudio.CheckDir(dir); err != nil {
		return err
	}

	// Only an empty page ends a listing: a server may cut any page short.
	for marker := ""; ; {
		page, err := s.fetchPage(ctx, s.prefix+dir, marker)
		if err != nil || len(page) == 0 {
			return s.failure(ctx, "list", dir, err)
		}
		marker = page[len(page)-1].Name

		for _, object := range page {
			name := strings.TrimPrefix(object.Name, s.prefix)
			if !cloudio.ValidName(name) {
				continue
			}
			if err := visit(cloudio.Object{Name: name, Size: object.Bytes}); err != nil {
				return err
			}
		}
	}
}

func (s *store) fetchPage(ctx context.Context, prefix, marker string) ([]entry, error) {
	query := url.Values{"format": {"json"}, "limit": {pageSize}, "prefix": {prefix}, "marker": {marker}}

	response, err := s.send(ctx, "", web.Request{Method: http.MethodGet, Query: query})
	if err != nil {
		return nil, err
	}
	defer web.Discard(response)

	err = expect(response, http.StatusOK, http.StatusNoContent)
	if err != nil || response.StatusCode == http.StatusNoContent {
		return nil, err
	}

	document, err := web.ReadDocument(response)
	if err != nil {
		return nil, err
	}

	return parsePage(document, prefix, marker)
}

// parsePage insists on ascending names, so no listing repeats or goes in circles.
func parsePage(document []byte, prefix, marker string) ([]entry, error) {
	var page []entry
	if err := json.Unmarshal(document, &page); err != nil {
		return nil, fmt.Errorf("the answer is not a listing: %w", err)
	}

	for _, object := range page {
		if object.Name <= marker || object.Bytes < 0 || !strings.HasPrefix(object.Name, prefix) {
			return nil, errors.New("the listing is out of order, or not the one asked for")
		}
		marker = object.Name
	}

	return page, nil
}
