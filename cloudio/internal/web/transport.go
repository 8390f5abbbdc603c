// Package web is the HTTP that the backends share: a transport that follows no
// redirect and waits on no stalled server, and careful reading of answers.
package web

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"net/http"
	"os"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio/internal/report"
	"github.com/fmsrfs/fmsrfs/internal/base/flow"
)

const (
	// DefaultStallTimeout is how long a transfer may make no progress.
	DefaultStallTimeout = 30 * time.Second

	connectTimeout = 10 * time.Second
	// A handshake is several round trips, which a full line makes slow.
	handshakeTimeout = 30 * time.Second
	continueTimeout  = time.Second
	maxIdle          = 128
	smallUpload      = 16 << 10
	maxHeaderBytes   = 64 << 10

	// Less than the minute after which most servers drop an idle connection.
	idleTimeout = 45 * time.Second
)

// Transport is an http.RoundTripper for talking to a server that is not trusted.
type Transport struct {
	inner *http.Transport
	stall time.Duration
}

// NewTransport returns a Transport that trusts the authorities in caFile, or the
// system's if it is empty. A stall of zero means DefaultStallTimeout.
func NewTransport(caFile string, stall time.Duration) (*Transport, error) {
	roots, err := loadAuthorities(caFile)
	if err != nil {
		return nil, err
	}

	// HTTP/2 stays off: separate connections fill a long link better, and one
	// that stalls takes no other request with it.
	inner := &http.Transport{
		Proxy:                  http.ProxyFromEnvironment,
		DialContext:            (&net.Dialer{Timeout: connectTimeout}).DialContext,
		TLSClientConfig:        &tls.Config{RootCAs: roots, ClientSessionCache: tls.NewLRUClientSessionCache(0)},
		TLSHandshakeTimeout:    handshakeTimeout,
		ExpectContinueTimeout:  continueTimeout,
		IdleConnTimeout:        idleTimeout,
		MaxIdleConnsPerHost:    maxIdle,
		MaxResponseHeaderBytes: maxHeaderBytes,
		DisableCompression:     true,
	}

	return &Transport{inner: inner, stall: cmp.Or(stall, DefaultStallTimeout)}, nil
}

func loadAuthorities(file string) (*x509.CertPool, error) {
	if file == "" {
		return nil, nil
	}

	text, err := os.ReadFile(file)
	if err != nil {
		return nil, fmt.Errorf("read the certificate authorities: %w", err)
	}

	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(text) {
		return nil, fmt.Errorf("%s holds no certificate in PEM form", file)
	}

	return roots, nil
}

// RoundTrip makes one request. A redirect is an error, so that even a library's
// http.Client cannot carry credentials to another host.
func (t *Transport) RoundTrip(request *http.Request) (*http.Response, error) {
	ctx, cancel := context.WithCancel(request.Context())
	dog := newWatchdog(ctx, t.stall, cancel)

	if request.ContentLength > smallUpload {
		var stop func()
		ctx, stop = flow.WatchAcks(ctx, func() { dog.extend(false) })
		defer stop()
	}

	request = request.Clone(ctx)
	request.Header.Set("User-Agent", "fmsrfs")
	dog.watchUpload(request)

	response, err := t.inner.RoundTrip(request)
	dog.answered()
	if err != nil {
		err = dog.explain(err)
		cancel()

		return nil, err
	}

	flow.Alive(ctx)
	response.Body = &download{body: response.Body, dog: dog}
	if response.StatusCode >= http.StatusMultipleChoices && response.StatusCode < http.StatusBadRequest {
		Discard(response)

		return nil, redirected(response)
	}

	return response, nil
}

func redirected(response *http.Response) error {
	advice := "correct the server's address"
	if region := response.Header.Get("X-Amz-Bucket-Region"); region != "" {
		advice = "add region=" + region + " to the server's URL"
	} else if target, err := response.Location(); err == nil {
		advice = "if " + target.Host + " is the right host, correct the server's address"
	}

	return report.Denied(fmt.Sprintf("%s: credentials follow no redirect; %s", Status(response), advice))
}

// Close drops the idle connections.
func (t *Transport) Close() error {
	t.inner.CloseIdleConnections()

	return nil
}
