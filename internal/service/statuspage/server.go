// Package statuspage serves an archive's status over HTTP, as Prometheus metrics and
// as one read-only page. It can change nothing, and sees no file's name, only those of snapshots.
package statuspage

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/fmsrfs/fmsrfs/archive"
)

const (
	loopback = "127.0.0.1"

	// probeEvery limits how often visitors make the archive ask its servers, since
	// requests cost money.
	probeEvery = time.Minute

	requestTimeout = 30 * time.Second
	maxHeaderBytes = 16 << 10

	contentPolicy = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'"
)

// Source is an archive's Status method.
type Source func(context.Context, archive.StatusOptions) (archive.Status, error)

// Server serves the page at / and the metrics at /metrics.
type Server struct {
	http    http.Server
	address netip.AddrPort
	names   []string // the host names that it answers to

	mu        sync.Mutex // guards the fields below, and is held while source runs
	source    Source     // nil once closed
	lastProbe time.Time
}

// ParseAddress reads PORT, :PORT or HOST:PORT. Without a host it means loopback.
func ParseAddress(text string) (string, error) {
	address := strings.TrimSpace(text)
	if !strings.Contains(address, ":") {
		address = ":" + address
	}

	host, port, err := net.SplitHostPort(address)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil {
		return "", fmt.Errorf("cannot read the address %q; write PORT or HOST:PORT, such as 9477 or 0.0.0.0:9477", text)
	}

	if host == "" {
		host = loopback
	}

	return net.JoinHostPort(host, port), nil
}

// TryAddress reports whether Listen would succeed now.
func TryAddress(address string) error {
	listener, err := listen(address)
	if err != nil {
		return err
	}

	return listener.Close()
}

func listen(address string) (net.Listener, error) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("%w; give --listen another address", err)
	}

	return listener, nil
}

// Listen starts serving at an address from ParseAddress.
func Listen(address string, source Source) (*Server, error) {
	listener, err := listen(address)
	if err != nil {
		return nil, err
	}

	host, _, _ := net.SplitHostPort(address)

	s := &Server{address: listener.Addr().(*net.TCPAddr).AddrPort(), source: source}
	s.names = []string{"localhost", strings.ToLower(host)}

	if machine, err := os.Hostname(); err == nil && !s.address.Addr().IsLoopback() {
		s.names = append(s.names, strings.ToLower(machine))
	}

	routes := http.NewServeMux()
	routes.HandleFunc("GET /{$}", s.withStatus(servePage))
	routes.HandleFunc("GET /metrics", s.withStatus(serveMetrics))

	s.http = http.Server{
		Handler:        s.guard(routes),
		ReadTimeout:    requestTimeout,
		WriteTimeout:   requestTimeout,
		MaxHeaderBytes: maxHeaderBytes,
	}

	go func() { _ = s.http.Serve(listener) }()

	return s, nil
}

// URL returns the page's address.
func (s *Server) URL() string {
	return "http://" + s.address.String() + "/"
}

// Close stops serving. The source is not in use when it returns.
func (s *Server) Close() error {
	err := s.http.Close()

	s.mu.Lock()
	defer s.mu.Unlock()

	s.source = nil

	return err
}

// guard refuses a foreign Host, which is how a web site that has pointed its name
// at this address would read the page through the user's browser.
func (s *Server) guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", contentPolicy)
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")

		if !s.answersTo(r.Host) {
			http.Error(w, "unknown host; use the name given to --listen, or the IP address", http.StatusForbidden)
			return
		}

		next.ServeHTTP(w, r)
	})
}

// answersTo ignores the port, so that tunnels work.
func (s *Server) answersTo(host string) bool {
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}

	if ip, err := netip.ParseAddr(strings.Trim(host, "[]")); err == nil {
		return ip.IsLoopback() || !s.address.Addr().IsLoopback()
	}

	return slices.Contains(s.names, strings.ToLower(strings.TrimSuffix(host, ".")))
}

func (s *Server) withStatus(serve func(http.ResponseWriter, *http.Request, archive.Status)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		status, err := s.status(r.Context())
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}

		serve(w, r, status)
	}
}

func (s *Server) status(ctx context.Context) (archive.Status, error) {
	s.mu.Lock()
	defer s.mu.Unlock()

	if s.source == nil {
		return archive.Status{}, http.ErrServerClosed
	}

	probe := time.Since(s.lastProbe) >= probeEvery
	if probe {
		s.lastProbe = time.Now()
	}

	return s.source(ctx, archive.StatusOptions{Probe: probe, Backups: true})
}
