package faults

import (
	"fmt"
	"io"
	"log"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

const (
	tokenHeader   = "X-Auth-Token"
	storageHeader = "X-Storage-Url"
	idleUpstream  = 128
)

// Proxy stands on loopback before a real Swift or S3 server, until the test ends.
type Proxy struct {
	// URL is the proxy's own: http://127.0.0.1:PORT.
	URL string

	forward     *httputil.ReverseProxy
	fault       atomic.Pointer[HTTPFault]
	latency     atomic.Int64
	generation  atomic.Int64 // of the tokens that are still good
	requests    atomic.Int64
	logins      atomic.Int64
	connections atomic.Int64
}

// SwiftURL returns a new container of the local Swift, behind a new Proxy. The
// URL's ?env= names variables of this process, which its children inherit.
func SwiftURL(t testing.TB) (string, *Proxy) {
	t.Helper()

	container := testenv.SwiftURL(t)
	auth := mustParse(t, os.Getenv("ST_AUTH"))
	proxy := NewProxy(t, auth.String())

	// Not t.Setenv, which rules out parallel tests; these names are ours alone.
	prefix := fmt.Sprintf("PROXY%016X_", rand.Uint64())
	for name, value := range map[string]string{
		"ST_AUTH": proxy.URL + auth.Path, "ST_USER": os.Getenv("ST_USER"), "ST_KEY": os.Getenv("ST_KEY"),
	} {
		if err := os.Setenv(prefix+name, value); err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { os.Unsetenv(prefix + name) })
	}

	return container + "?env=" + prefix, proxy
}

// S3URL returns a new bucket of the local S3 server, behind a new Proxy.
func S3URL(t testing.TB) (string, *Proxy) {
	t.Helper()

	bucket, endpoint, _ := strings.Cut(testenv.S3URL(t), "?endpoint=")
	proxy := NewProxy(t, endpoint)

	return bucket + "?endpoint=" + proxy.URL, proxy
}

// NewProxy starts a Proxy, without any fault yet, for the host in upstream.
func NewProxy(t testing.TB, upstream string) *Proxy {
	t.Helper()

	p := &Proxy{}
	target := mustParse(t, upstream)
	transport := &http.Transport{MaxIdleConnsPerHost: idleUpstream, DisableCompression: true}
	quiet := log.New(io.Discard, "", 0)

	p.forward = &httputil.ReverseProxy{
		// The Host header stays the proxy's, since S3 signs it.
		Rewrite: func(r *httputil.ProxyRequest) {
			r.Out.URL.Scheme, r.Out.URL.Host = target.Scheme, target.Host
			p.checkToken(r.Out.Header)
		},
		ModifyResponse: p.rewriteLogin,
		Transport:      transport,
		ErrorLog:       quiet,
	}

	server := httptest.NewUnstartedServer(p)
	server.Config.ErrorLog = quiet
	server.Config.ConnState = p.countConnection
	p.URL = "http://" + server.Listener.Addr().String()
	server.Start()

	t.Cleanup(func() {
		server.Config.Close() // ends the requests that a fault holds
		server.Close()
		transport.CloseIdleConnections()
	})

	return p
}

// Inject applies a fault to each request from now on, logins included.
func (p *Proxy) Inject(fault HTTPFault) { p.fault.Store(&fault) }

// Heal removes the fault. Requests that already stall go on stalling.
func (p *Proxy) Heal() { p.fault.Store(nil) }

// SetLatency delays each request, as a round trip to a distant server would.
func (p *Proxy) SetLatency(latency time.Duration) { p.latency.Store(int64(latency)) }

// ExpireTokens makes Swift reject every token that was issued so far.
func (p *Proxy) ExpireTokens() { p.generation.Add(1) }

// Requests returns how many requests have arrived.
func (p *Proxy) Requests() int64 { return p.requests.Load() }

// Logins returns how many tokens Swift has issued.
func (p *Proxy) Logins() int64 { return p.logins.Load() }

// Connections returns how many connections clients have opened.
func (p *Proxy) Connections() int64 { return p.connections.Load() }

func (p *Proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	p.requests.Add(1)

	select {
	case <-time.After(time.Duration(p.latency.Load())):
	case <-r.Context().Done():
		return
	}

	if fault := p.fault.Load(); fault != nil {
		(*fault)(w, r, p.forward)
	} else {
		p.forward.ServeHTTP(w, r)
	}
}

func (p *Proxy) countConnection(_ net.Conn, state http.ConnState) {
	if state == http.StateNew {
		p.connections.Add(1)
	}
}

// rewriteLogin keeps the client behind the proxy, and marks its token.
func (p *Proxy) rewriteLogin(response *http.Response) error {
	if response.Header.Get(storageHeader) == "" {
		return nil
	}

	storage, err := url.Parse(response.Header.Get(storageHeader))
	if err != nil {
		return err
	}

	p.logins.Add(1)
	response.Header.Set(storageHeader, p.URL+storage.Path)
	response.Header.Set(tokenHeader, response.Header.Get(tokenHeader)+p.mark())

	return nil
}

// checkToken takes the current mark off. With an old one, Swift itself refuses.
func (p *Proxy) checkToken(header http.Header) {
	if token, ok := strings.CutSuffix(header.Get(tokenHeader), p.mark()); ok {
		header.Set(tokenHeader, token)
	}
}

func (p *Proxy) mark() string {
	return fmt.Sprintf("-%d", p.generation.Load())
}

func mustParse(t testing.TB, text string) *url.URL {
	t.Helper()

	u, err := url.Parse(text)
	if err != nil {
		t.Fatal(err)
	}

	return u
}
