package swift

import (
	"context"
	"net/http"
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

		target := current.storage
		target.RawPath = ""
		target.Path = strings.TrimSuffix(target.Path, "/") + "/" + s.container
		if name != "" {
			target.Path += "/" + s.prefix + name
		}

		response, err := s.transport.Send(ctx, target, request, current.authorize)
		if err != nil || response.StatusCode != http.StatusUnauthorized || expired != nil {
			return response, err
		}

		web.Discard(response)
		expired = current
	}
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
