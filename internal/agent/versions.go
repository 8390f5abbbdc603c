package agent

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/versioned"
)

var _ versioned.Dated = (*Client)(nil)

// versionLine is a line of the answer to versionsPath.
type versionLine struct {
	Name   string    `json:"name"`
	ID     string    `json:"id,omitempty"`
	Size   int64     `json:"size"`
	Stored time.Time `json:"stored"`
	Marker bool      `json:"marker,omitempty"`
	Latest bool      `json:"latest,omitempty"`
}

func checkWithin(within string) error {
	if versioned.IsDir(within) {
		return cloudio.CheckDir(within)
	}
	return cloudio.CheckName(within)
}

func (h *handler) versions(e *exchange) error {
	within := e.request.URL.Query().Get("within")
	if err := checkWithin(within); err != nil {
		return err
	}
	if _, err := e.buffer(maxLine); err != nil {
		return err
	}

	err := h.dated.Versions(e.ctx, within, func(v versioned.Version) error {
		line, err := json.Marshal(versionLine(v))
		if err != nil {
			return err
		}
		return e.write(append(line, '\n'), listLimit)
	})
	if err != nil {
		return err
	}
	return e.write([]byte(endOfList+"\n"), listLimit)
}

// Versions implements versioned.Dated.
func (c *Client) Versions(ctx context.Context, within string, visit func(versioned.Version) error) error {
	if err := checkWithin(within); err != nil {
		return err
	}

	r, err := c.send(ctx, call{method: http.MethodGet, path: versionsPath + "?within=" + within, brief: true})
	if errors.Is(err, errNoSuchCall) {
		return fmt.Errorf("the agent at %s knows no dates: %w", c.endpoint.Address, errors.ErrUnsupported)
	} else if err != nil {
		return c.describe(ctx, "list", within, err)
	}
	defer r.close()

	for lines := bufio.NewReaderSize(r, maxLine); ; {
		line, err := lines.ReadSlice('\n')
		if err != nil {
			return c.describe(ctx, "list", within, fmt.Errorf("the listing broke off: %w", err))
		}
		if string(line) == endOfList+"\n" {
			return nil
		}

		var v versionLine
		if json.Unmarshal(line, &v) != nil || v.Size < 0 || !cloudio.ValidName(v.Name) || !strings.HasPrefix(v.Name, within) {
			return c.describe(ctx, "list", within, errors.New("the listing is malformed"))
		}
		if err := visit(versioned.Version(v)); err != nil {
			return err
		}
	}
}
