package segment

import (
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/agent"
)

// The paths of the phases in which an agent can misbehave.
const (
	sketching  = "/v1/sketch"
	offering   = "/v1/tickets"
	lending    = "/v1/redeem"
	combining  = "/v1/combine"
	agentToken = "test token"
)

// A vice answers a request in place of the honest handler.
type vice func(w http.ResponseWriter, r *http.Request, honest http.Handler)

func lie(w http.ResponseWriter, r *http.Request, honest http.Handler) {
	answer := httptest.NewRecorder()
	honest.ServeHTTP(answer, r)

	body := answer.Body.Bytes()
	body[3] ^= 0x55

	w.Header()["Content-Length"] = answer.Header()["Content-Length"]
	_, _ = w.Write(body)
}

func stall(_ http.ResponseWriter, r *http.Request, _ http.Handler) {
	_, _ = io.Copy(io.Discard, r.Body)
	<-r.Context().Done()
}

func die(w http.ResponseWriter, r *http.Request, honest http.Handler) {
	answer := httptest.NewRecorder()
	honest.ServeHTTP(answer, r)

	w.Header()["Content-Length"] = answer.Header()["Content-Length"]
	_, _ = w.Write(answer.Body.Bytes()[:answer.Body.Len()/2])
	_ = http.NewResponseController(w).Flush()

	panic(http.ErrAbortHandler)
}

// A testAgent is the real handler over TLS on loopback, with a vice for one path.
type testAgent struct {
	cloudio.Store

	server *httptest.Server
	client *agent.Client
	honest http.Handler

	mu     sync.Mutex // guards the rest
	path   string
	spare  int
	vice   vice
	served map[string]int
}

func (a *testAgent) Agent() *agent.Client { return a.client }

// misbehave applies a vice to all but the first spare requests for a path.
func (a *testAgent) misbehave(path string, spare int, v vice) {
	a.mu.Lock()
	defer a.mu.Unlock()

	a.path, a.spare, a.vice = path, a.served[path]+spare, v
}

func (a *testAgent) count(path string) int {
	a.mu.Lock()
	defer a.mu.Unlock()

	return a.served[path]
}

func (a *testAgent) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	a.mu.Lock()
	a.served[r.URL.Path]++
	v, applies := a.vice, r.URL.Path == a.path && a.served[a.path] > a.spare
	a.mu.Unlock()

	if applies {
		v(w, r, a.honest)
	} else {
		a.honest.ServeHTTP(w, r)
	}
}

type agentRig struct {
	*rig

	agents []*testAgent
	// wire counts the bytes of all connections, in both directions, under TLS.
	wire atomic.Int64
}

// newAgentRig uploads to directories, and then puts an agent before each.
func newAgentRig(t *testing.T, p Params, size int, allowPeers ...string) *agentRig {
	g := &agentRig{rig: newRig(t, p, size)}

	for server, store := range g.faults {
		honest, err := agent.NewHandler(agent.Options{Store: store, Token: agentToken, AllowPeers: allowPeers})
		must(t, err)

		a := &testAgent{honest: honest, served: map[string]int{}}
		a.server = httptest.NewUnstartedServer(a)
		a.server.Listener = countingListener{a.server.Listener, &g.wire}
		a.server.Config.ErrorLog = log.New(io.Discard, "", 0)
		a.server.StartTLS()
		t.Cleanup(a.server.Close)

		endpoint := agent.Endpoint{Address: a.server.Listener.Addr().String(), Pin: agent.Pin(a.server.Certificate())}
		a.client = agent.NewClient(endpoint, agentToken).Metered(g.meter)
		a.Store = g.meter.Wrap(a.client)

		g.agents, g.stores[server] = append(g.agents, a), a
	}

	return g
}

type countingListener struct {
	net.Listener

	total *atomic.Int64
}

func (l countingListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	return countingConn{conn, l.total}, err
}

type countingConn struct {
	net.Conn

	total *atomic.Int64
}

func (c countingConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.total.Add(int64(n))

	return n, err
}

func (c countingConn) Write(p []byte) (int, error) {
	c.total.Add(int64(len(p)))
	return c.Conn.Write(p)
}
