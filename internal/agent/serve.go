package agent

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/versioned"
)

// shutdownWait is how long running requests may take to finish.
const shutdownWait = 5 * time.Second

// Options are an agent's settings.
type Options struct {
	// Store is what the agent fronts. Serve does not close it.
	Store cloudio.Store
	// Dated is the same store, if it knows when its objects arrived.
	Dated versioned.Dated
	// Listen is HOST:PORT. Port 0 picks a free one.
	Listen string
	// StateDir keeps the generated certificate, and so the pin, over restarts.
	StateDir string
	// Token allows everything, and its [ReadOnlyToken] allows reading.
	Token string
	// AppendOnly refuses to delete or change an object.
	AppendOnly bool
	// AllowPeers has the agents that this one may read from in a repair, each as
	// HOST, HOST:PORT or a CIDR prefix. Empty means loopback only.
	AllowPeers []string
	// CertFile and KeyFile replace the generated certificate.
	CertFile, KeyFile string
	// Ready, if set, gets the agent's URL once it accepts connections.
	Ready func(url string)
}

// Serve runs an agent. It returns nil once ctx has ended.
func Serve(ctx context.Context, o Options) error {
	handler, err := NewHandler(o)
	if err != nil {
		return err
	}

	certificate, err := loadCertificate(o)
	if err != nil {
		return err
	}

	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", o.Listen)
	if err != nil {
		return fmt.Errorf("%w; choose another --listen address", err)
	}

	server := &http.Server{
		Handler: handler, ReadHeaderTimeout: stallLimit, IdleTimeout: serverIdle, MaxHeaderBytes: maxHeaders,
		ErrorLog: log.New(io.Discard, "", 0), // strangers' failed handshakes
	}
	defer server.Close()

	config := &tls.Config{Certificates: []tls.Certificate{certificate}, MinVersion: tls.VersionTLS13, NextProtos: []string{"h2", "http/1.1"}}
	failed := make(chan error, 1)

	go func() { failed <- server.Serve(tls.NewListener(listener, config)) }()

	if o.Ready != nil {
		o.Ready(advertised(o.Listen, listener.Addr(), certificate).URL())
	}

	select {
	case err := <-failed:
		return fmt.Errorf("serving on %s: %w", listener.Addr(), err)
	case <-ctx.Done():
		return shutDown(context.WithoutCancel(ctx), server)
	}
}

func shutDown(ctx context.Context, server *http.Server) error {
	ctx, cancel := context.WithTimeout(ctx, shutdownWait)
	defer cancel()

	if err := server.Shutdown(ctx); !errors.Is(err, context.DeadlineExceeded) {
		return err
	}

	return nil
}

// advertised leaves the pin out where the system's authorities vouch for the
// certificate, so that it can be renewed under a new key.
func advertised(listen string, bound net.Addr, certificate tls.Certificate) Endpoint {
	host, _, _ := net.SplitHostPort(listen) // both have been listened on
	boundHost, port, _ := net.SplitHostPort(bound.String())

	if name := publicName(certificate); name != "" {
		return Endpoint{Address: net.JoinHostPort(name, port)}
	}

	if net.ParseIP(boundHost).IsUnspecified() {
		if host, _ = os.Hostname(); host == "" {
			host = "localhost"
		}
	}

	return Endpoint{Address: net.JoinHostPort(host, port), Pin: Pin(certificate.Leaf)}
}
