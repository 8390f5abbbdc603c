package agent

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/base/versioned"
)

// maxLine bounds a line of a listing.
const maxLine = 4096

// Provider is a Store that may have an agent behind it.
type Provider interface {
	// Agent returns nil for a thin server.
	Agent() *Client
}

// Client talks to one agent. It is a cloudio.Store, and safe for concurrent use.
type Client struct {
	endpoint      Endpoint
	authorization string
	transport     *http.Transport
	shared        *http.Transport
	stallLimit    time.Duration
	meter         *cloudio.Meter
}

var _ cloudio.Store = (*Client)(nil)

// NewClient touches no network.
func NewClient(endpoint Endpoint, token string) *Client {
	return &Client{
		endpoint: endpoint, authorization: bearer(token), transport: endpoint.transport(), shared: endpoint.sharedTransport(),
		stallLimit: stallLimit, meter: new(cloudio.Meter),
	}
}

// Metered returns a client on the same connections that counts its sketches,
// tickets and combinations in meter. Meter.Wrap counts the Store's operations.
func (c *Client) Metered(meter *cloudio.Meter) *Client {
	metered := *c
	metered.meter = meter

	return &metered
}

// Endpoint returns what a peer needs to reach the agent.
func (c *Client) Endpoint() Endpoint {
	return c.endpoint
}

// Create implements cloudio.Store.
func (c *Client) Create(ctx context.Context) error {
	_, err := c.fill(ctx, call{method: http.MethodPut, path: placePath}, nil)
	return c.describe(ctx, "create", "", err)
}

// Put implements cloudio.Store.
func (c *Client) Put(ctx context.Context, name string, data []byte) error {
	return c.put(ctx, name, call{upload: data})
}

// PutNew implements cloudio.ExclusiveStore.
func (c *Client) PutNew(ctx context.Context, name string, data []byte) error {
	return c.put(ctx, name, call{upload: data, exclusive: true})
}

func (c *Client) put(ctx context.Context, name string, request call) error {
	if err := cloudio.CheckName(name); err != nil {
		return err
	}

	request.method, request.path, request.work = http.MethodPut, objectsPath+name, len(request.upload)
	_, err := c.fill(ctx, request, nil)

	return c.describe(ctx, "put", name, err)
}

// Get implements cloudio.Store.
func (c *Client) Get(ctx context.Context, name string, offset int64, buf []byte) (int, error) {
	return c.GetVersion(ctx, versioned.Version{Name: name}, offset, buf)
}

// GetVersion implements versioned.Dated.
func (c *Client) GetVersion(ctx context.Context, v versioned.Version, offset int64, buf []byte) (int, error) {
	name := v.Name
	if err := cloudio.CheckRange(name, offset); err != nil {
		return 0, err
	}

	for total := 0; ; {
		part := buf[total:min(total+maxGet, len(buf))]
		path := fmt.Sprintf("%s%s?offset=%d&length=%d", objectsPath, name, offset+int64(total), len(part))
		if v.ID != "" {
			path += "&version=" + url.QueryEscape(v.ID)
		}

		n, err := c.fill(ctx, call{method: http.MethodGet, path: path, work: len(part)}, part)
		if total += n; err != nil || n < len(part) || total == len(buf) {
			return total, c.describe(ctx, "get", name, err)
		}
	}
}

// Delete implements cloudio.Store.
func (c *Client) Delete(ctx context.Context, name string) error {
	if err := cloudio.CheckName(name); err != nil {
		return err
	}

	_, err := c.fill(ctx, call{method: http.MethodDelete, path: objectsPath + name}, nil)

	return c.describe(ctx, "delete", name, err)
}

// List implements cloudio.Store.
func (c *Client) List(ctx context.Context, dir string, visit func(cloudio.Object) error) error {
	if err := cloudio.CheckDir(dir); err != nil {
		return err
	}

	r, err := c.send(ctx, call{method: http.MethodGet, path: listPath + "?dir=" + dir, brief: true})
	if err != nil {
		return c.describe(ctx, "list", dir, err)
	}
	defer r.close()

	var stopped error

	err = readListing(r, dir, func(object cloudio.Object) bool {
		stopped = cmp.Or(visit(object), ctx.Err())
		return stopped == nil
	})

	return cmp.Or(stopped, c.describe(ctx, "list", dir, err))
}

func readListing(body io.Reader, dir string, visit func(cloudio.Object) bool) error {
	lines := bufio.NewReaderSize(body, maxLine)

	for {
		line, err := lines.ReadSlice('\n')
		if err != nil {
			return fmt.Errorf("the listing broke off: %w", err)
		}

		sizeText, name, _ := strings.Cut(string(line[:len(line)-1]), " ")
		if sizeText == endOfList {
			_, _ = lines.Peek(1) // reaching the end keeps the connection

			return nil
		}

		size, err := strconv.ParseInt(sizeText, 10, 64)
		if err != nil || size < 0 || !cloudio.ValidName(name) || !strings.HasPrefix(name, dir) {
			return errors.New("the listing is malformed")
		}

		if !visit(cloudio.Object{Name: name, Size: size}) {
			return nil
		}
	}
}

// Close implements cloudio.Store.
func (c *Client) Close() error {
	c.transport.CloseIdleConnections()
	c.shared.CloseIdleConnections()
	return nil
}

// Sketch returns the sketch of each selected chunk as it is stored: blinded.
func (c *Client) Sketch(ctx context.Context, selection Selection, seed integrity.Seed) (coding.Matrix, error) {
	return c.sketch(ctx, sketchRequest{Selection: selection, Seed: seed[:]}, nil)
}

// SketchWithTags also returns the digest of the selected blocks' tags. An agent of the first release fails it.
func (c *Client) SketchWithTags(ctx context.Context, selection Selection, seed integrity.Seed) (_ coding.Matrix, digest integrity.Digest, _ error) {
	sketches, err := c.sketch(ctx, sketchRequest{Selection: selection, Seed: seed[:], Tags: true}, digest[:])
	return sketches, digest, err
}

// sketch fills rest with what follows the sketches.
func (c *Client) sketch(ctx context.Context, r sketchRequest, rest []byte) (coding.Matrix, error) {
	size := len(r.Chunks) * integrity.SketchSize
	answer := make([]byte, size+len(rest))

	if err := c.compute(ctx, sketchPath, r, r.size(), answer); err != nil {
		return nil, c.describe(ctx, "sketch", r.Name, err)
	}

	copy(rest, answer[size:])
	return coding.MatrixOf(answer[:size], len(r.Chunks)), nil
}

// Offer returns a source with which another agent can read the selection, once
// and within a minute.
func (c *Client) Offer(ctx context.Context, selection Selection) (Source, error) {
	source := Source{Peer: c.endpoint, Ticket: make([]byte, ticketSize), Chunks: len(selection.Chunks)}
	err := c.compute(ctx, ticketsPath, selection, 0, source.Ticket)

	return source, c.describe(ctx, "offer", selection.Name, err)
}

// Combine has the agent gather and combine the sources. The result must have the
// combination's ResultSize.
func (c *Client) Combine(ctx context.Context, combination Combination, result []byte) error {
	work := combination.inputs() * combination.Rows * integrity.SealedSize

	return c.describe(ctx, "combine", "", c.compute(ctx, combinePath, combination, work, result))
}

// A request is the JSON body of a computation.
type request interface {
	validate() error
}

func (c *Client) compute(ctx context.Context, path string, r request, work int, result []byte) error {
	if err := r.validate(); err != nil {
		return err
	}

	message, err := json.Marshal(r)
	if err != nil {
		return err
	}

	n, err := c.fillExactly(ctx, call{method: http.MethodPost, path: path, message: message, work: work}, result)
	c.meter.Record(ctx, cloudio.Usage{BytesRead: int64(n), BytesWritten: int64(len(message)), Requests: 1})

	return err
}
