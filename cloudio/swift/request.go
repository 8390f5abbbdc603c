package swift

import (
	"context"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/fmsrfs/fmsrfs/cloudio/internal/report"
	"github.com/fmsrfs/fmsrfs/cloudio/internal/web"
)

// call makes a request whose answer is no more than one of the wanted statuses.
func (s *store) call(ctx context.Context, name string, request web.Request, wanted ...int) error {
	response, err := s.send(ctx, name, request)
	if err != nil {
		return err
	}
	defer web.Discard(response)

	return expect(response, wanted...)
}

// send makes a request about an object, or about the container if name is empty.
// If the token has expired, it logs in again and repeats the request.
func (s *store) send(ctx context.Context, name string, request web.Request) (*http.Response, error) {
	var expired *session

	for {
		current, err := s.sessions.get(ctx, expired)
		if err != nil {
			return nil, err
		}

		response, err := s.sendAs(ctx, current, name, request)
		if expired != nil || !s.hasExpired(ctx, current, request, response) {
			return response, err
		}

		if response != nil {
			web.Discard(response)
		}
		expired = current
	}
}

func (s *store) sendAs(ctx context.Context, current *session, name string, request web.Request) (*http.Response, error) {
	target := current.storage
	target.RawPath = ""
	target.Path = strings.TrimSuffix(target.Path, "/") + "/" + s.container
	if name != "" {
		target.Path += "/" + s.prefix + name
	}

	return s.transport.Send(ctx, target, request, current.authorize)
}

// hasExpired judges a token by the response to a request, which is nil if none came.
func (s *store) hasExpired(ctx context.Context, current *session, request web.Request, response *http.Response) bool {
	if response != nil && response.StatusCode != http.StatusBadGateway {
		return response.StatusCode == http.StatusUnauthorized
	}
	if len(request.Body) == 0 {
		return false
	}

	// Swift refuses an upload by hanging up, which can hide its 401 from us or
	// from a proxy. Every later upload would fail alike, so ask without a body.
	probe, err := s.sendAs(ctx, current, "", glance())
	if err != nil {
		return false
	}
	defer web.Discard(probe)

	return probe.StatusCode == http.StatusUnauthorized
}

// glance is the cheapest request about a container. It is no HEAD, because Swift
// can answer one with a body, which spoils the connection.
func glance() web.Request {
	return web.Request{Method: http.MethodGet, Query: url.Values{"limit": {"1"}}}
}

func expect(response *http.Response, wanted ...int) error {
	if !slices.Contains(wanted, response.StatusCode) {
		return unexpected(response)
	}
	if !fromSwift(response) {
		return errNotSwift
	}

	return nil
}

func unexpected(response *http.Response) error {
	switch {
	case !fromSwift(response):
		return web.Unexpected(response, "from something in front of Swift")
	case response.StatusCode == http.StatusNotFound:
		return report.Missing("no such object or container")
	default:
		return web.Unexpected(response, "")
	}
}

// fromSwift tells Swift's answers from a load balancer's, whose 404 says nothing
// about an object. Swift and Ceph's gateway give each one a transaction id.
func fromSwift(response *http.Response) bool {
	return response.Header.Get("X-Trans-Id") != "" || response.Header.Get("X-Openstack-Request-Id") != ""
}
