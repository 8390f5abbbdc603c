package agent_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/cloudio/dir"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/agent"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
	"github.com/fmsrfs/fmsrfs/internal/testing/storetest"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

const token = "a token with spaces and ünicode"

var oneBlock = agent.Selection{Name: "shard", Chunks: []int64{0}, Spans: []agent.Span{{0, 1}}}

// serve runs an agent until the test ends, and returns its URL.
func serve(t *testing.T, o agent.Options) string {
	t.Helper()

	if o.Store == nil {
		o.Store = dir.New(t.TempDir())
	}

	if o.StateDir == "" && o.CertFile == "" {
		o.StateDir = t.TempDir()
	}

	ready, done := make(chan string, 1), make(chan error, 1)
	o.Listen, o.Token, o.Ready = "127.0.0.1:0", token, func(url string) { ready <- url }

	go func() { done <- agent.Serve(t.Context(), o) }()

	select {
	case err := <-done:
		t.Fatal(err)
		return ""
	case url := <-ready:
		t.Cleanup(func() { storetest.Must(t, <-done) })
		return url
	}
}

func connect(t *testing.T, url, token string) *dial.Connection {
	t.Helper()

	connection, err := dial.Open(url, dial.Options{Credentials: map[string]string{agent.TokenVariable: token}})
	storetest.Must(t, err)
	t.Cleanup(func() { connection.Close() })

	return connection
}

// stocked returns the client of a new agent that holds oneBlock.
func stocked(t *testing.T, o agent.Options) *agent.Client {
	client := connect(t, serve(t, o), token).Agent()
	storetest.Must(t, client.Put(t.Context(), oneBlock.Name, testenv.Bytes(1, integrity.SealedSize)))

	return client
}

func TestConformance(t *testing.T) {
	storetest.Run(t, func(t *testing.T) cloudio.Store {
		return connect(t, serve(t, agent.Options{Store: dir.New(filepath.Join(t.TempDir(), "place"))}), token).Backend
	})
}

func TestAnAgentBeforeSwiftNeedsNoUpload(t *testing.T) {
	swift, err := dial.Open(testenv.SwiftURL(t), dial.Options{})
	storetest.Must(t, err)
	storetest.Created(t, swift)

	data := testenv.Bytes(1, integrity.SealedSize)
	storetest.Must(t, swift.Put(t.Context(), oneBlock.Name, data))

	connection := connect(t, serve(t, agent.Options{Store: swift}), token)
	storetest.WantObject(t, connection, oneBlock.Name, data)
	storetest.WantKind(t, storetest.GetError(t.Context(), connection, "other"), cloudio.ErrMissing)

	seed := integrity.NewSeed()
	sketches, err := connection.Agent().Sketch(t.Context(), oneBlock, seed)
	storetest.Must(t, err)

	if want := integrity.NewSketcher(seed, 1).Sum([][]byte{data[:integrity.BlockSize]}); string(sketches[0]) != string(want) {
		t.Errorf("got %x, want %x", sketches[0], want)
	}
}

func TestALongReadTakesSeveralRequests(t *testing.T) {
	client, data := stocked(t, agent.Options{}), testenv.Bytes(2, 32<<20+5)

	storetest.Must(t, client.Put(t.Context(), "large", data))
	storetest.WantObject(t, client, "large", data)
}

func TestBadOptionsAreRefusedBeforeListening(t *testing.T) {
	for hint, change := range map[string]func(*agent.Options){
		"needs a token": func(o *agent.Options) { o.Token = "" },
		"random text":   func(o *agent.Options) { o.Token = agent.ReadOnlyToken(token) },
		"--state":       func(o *agent.Options) { o.StateDir = "" },
		"or neither":    func(o *agent.Options) { o.CertFile = "cert.pem" },
		"HOST:PORT":     func(o *agent.Options) { o.AllowPeers = []string{"*"} },
		"--listen":      func(o *agent.Options) { o.Listen = "127.0.0.1:99999" },
	} {
		ctx, cancel := context.WithCancel(t.Context())
		o := agent.Options{Listen: "127.0.0.1:0", StateDir: t.TempDir(), Token: token, Ready: func(string) { cancel() }}
		change(&o)

		if err := agent.Serve(ctx, o); err == nil || !strings.Contains(err.Error(), hint) {
			t.Errorf("want an error with %q, got %v", hint, err)
		}

		cancel()
	}
}

func TestThePinLastsAndIsChecked(t *testing.T) {
	state := filepath.Join(t.TempDir(), "new")
	identity := filepath.Join(state, "identity.pem")

	start := func(o agent.Options) (address, pin string) {
		address, pin, _ = strings.Cut(serve(t, o), "?")
		return address, pin
	}

	address, first := start(agent.Options{StateDir: state})
	_, restarted := start(agent.Options{StateDir: state})
	_, own := start(agent.Options{CertFile: identity, KeyFile: identity})
	_, other := start(agent.Options{})

	if first != restarted || first != own || first == other {
		t.Errorf("got the pins %v", []string{first, restarted, own, other})
	}

	if info, err := os.Stat(identity); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the key file: %v, %v", info, err)
	}

	storetest.WantAllFail(t, t.Context(), connect(t, address+"?"+other, token), cloudio.ErrDenied)
	storetest.WantAllFail(t, t.Context(), connect(t, address, token), cloudio.ErrDenied)
}

func TestAWrongTokenAllowsNothing(t *testing.T) {
	connection := connect(t, serve(t, agent.Options{}), token+"x")
	storetest.WantAllFail(t, t.Context(), connection, cloudio.ErrDenied)
	storetest.WantKind(t, connection.Put(t.Context(), "large", make([]byte, 8<<20)), cloudio.ErrDenied)

	_, err := connection.Agent().Sketch(t.Context(), oneBlock, integrity.NewSeed())
	storetest.WantKind(t, err, cloudio.ErrDenied)
}

func TestTheReadOnlyTokenReadsAndChallengesOnly(t *testing.T) {
	ctx, owner := t.Context(), stocked(t, agent.Options{})
	connection := connect(t, owner.Endpoint().URL(), agent.ReadOnlyToken(token))
	auditor := connection.Agent()

	_, err := auditor.Sketch(ctx, oneBlock, integrity.NewSeed())
	storetest.Must(t, err)

	if usage := connection.Meter.Usage(); usage.BytesRead != integrity.SketchSize || usage.BytesWritten == 0 || usage.Requests != 1 {
		t.Errorf("the sketch was metered as %+v", usage)
	}

	source, err := owner.Offer(ctx, oneBlock)
	storetest.Must(t, err)

	_, offerErr := auditor.Offer(ctx, oneBlock)
	_, combineErr := combine(t, auditor, source)

	for _, err := range []error{auditor.Create(ctx), auditor.Put(ctx, "new", nil), auditor.Delete(ctx, oneBlock.Name), offerErr, combineErr} {
		storetest.WantKind(t, err, cloudio.ErrDenied)
	}

	storetest.Must(t, storetest.GetError(ctx, auditor, oneBlock.Name))
	storetest.WantListing(t, auditor, "", storetest.Sizes{oneBlock.Name: integrity.SealedSize})
}

func TestAppendOnly(t *testing.T) {
	ctx, client := t.Context(), stocked(t, agent.Options{AppendOnly: true})

	for name, size := range map[string]int{"small": 10, "large": 8 << 20} {
		longer := testenv.Bytes(3, size+1)
		data := longer[:size]

		storetest.Must(t, client.Put(ctx, name, data))
		storetest.Must(t, client.Put(ctx, name, data))

		for _, other := range [][]byte{nil, longer, data[:size-1], append(data[:size-1:size-1], ^data[size-1])} {
			storetest.WantKind(t, client.Put(ctx, name, other), cloudio.ErrDenied)
		}

		storetest.WantKind(t, client.Delete(ctx, name), cloudio.ErrDenied)
		storetest.WantObject(t, client, name, data)
	}
}

func combine(t *testing.T, aggregator *agent.Client, source agent.Source) ([]byte, error) {
	result := make([]byte, integrity.BlockSize)
	combination := agent.Combination{Sources: []agent.Source{source}, Rows: 1, Matrix: [][]byte{{1}}}

	return result, aggregator.Combine(t.Context(), combination, result)
}

func TestAnAggregatorReadsAllowedPeersOnceForEachTicket(t *testing.T) {
	allowed, stranger := stocked(t, agent.Options{}), stocked(t, agent.Options{})
	aggregator := stocked(t, agent.Options{AllowPeers: []string{allowed.Endpoint().Address}})

	source, err := allowed.Offer(t.Context(), oneBlock)
	storetest.Must(t, err)

	if result, err := combine(t, aggregator, source); err != nil || string(result) != string(testenv.Bytes(1, integrity.BlockSize)) {
		t.Errorf("the first use gave other bytes, or %v", err)
	}

	_, err = combine(t, aggregator, source)
	storetest.WantKind(t, err, cloudio.ErrDenied)

	source, err = stranger.Offer(t.Context(), oneBlock)
	storetest.Must(t, err)

	if _, err = combine(t, aggregator, source); !errors.Is(err, cloudio.ErrDenied) || !strings.Contains(err.Error(), "not allowed") {
		t.Errorf("got %v", err)
	}

	// The ticket is unspent, so the stranger was never asked.
	_, err = combine(t, allowed, source)
	storetest.Must(t, err)
}

func TestSketchesTellMissingFromShort(t *testing.T) {
	client := stocked(t, agent.Options{})

	for want, selection := range map[error]agent.Selection{
		cloudio.ErrMissing: {Name: "other", Chunks: []int64{0}, Spans: oneBlock.Spans},
		cloudio.ErrCorrupt: {Name: oneBlock.Name, Chunks: []int64{1}, Spans: oneBlock.Spans},
	} {
		_, err := client.Sketch(t.Context(), selection, integrity.NewSeed())
		storetest.WantKind(t, err, want)
	}
}

func TestURLs(t *testing.T) {
	pin := strings.Repeat("ab", 32)

	if url, err := dial.Normalize("FMSR://LocalHost:7/?pin=" + strings.ToUpper(pin)); url != "fmsr://localhost:7?pin="+pin {
		t.Errorf("got %q, %v", url, err)
	}

	for _, url := range []string{"fmsr://localhost", "fmsr://localhost:7/path", "fmsr://localhost:7?pin=ab", "fmsr://localhost:7?token=x"} {
		if _, err := dial.Normalize(url); err == nil {
			t.Errorf("%s was accepted", url)
		}
	}

	t.Setenv(agent.TokenVariable, "")

	tokenless := connect(t, serve(t, agent.Options{}), "")
	if err := tokenless.Create(t.Context()); tokenless.Agent() != nil || err == nil || !strings.Contains(err.Error(), agent.TokenVariable) {
		t.Errorf("without a token, got %v", err)
	}
}
