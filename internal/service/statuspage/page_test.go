package statuspage

import (
	"context"
	"io"
	"net/http"
	"os/exec"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

// markup is what a lying server might answer.
const markup = `<img src=x><b id="injected">` + "\xff"

func troubled() archive.Status {
	now := time.Now()

	return archive.Status{
		ID: "0123456789abcdef", Code: "fmsr", Need: 2, CanLose: 1, PendingBytes: 3 << 20, UploadError: markup,
		Level: "reduced", Headline: "Redundancy is reduced", Margin: "1 more server can be lost.",
		Advice:  []archive.Advice{{Text: "to rebuild it, run", Command: "repair --server 2"}},
		Checker: archive.CheckerStatus{Enabled: true, Coverage: 0.25},
		Servers: []archive.ServerStatus{
			{Server: 1, URL: "/a", State: "ok", BytesRead: 7},
			{Server: 2, URL: "/b" + markup, State: "damaged", Reason: markup, DamagedShards: 5},
			{Server: 3, URL: "/c", State: "ok"},
			{Server: 4, URL: "/d", State: "ok"},
		},
		Events: []archive.Event{
			{Time: now.Add(-3 * time.Hour), Kind: "check", BytesRead: 1000},
			{Time: now.Add(-time.Hour), Kind: "check", BytesRead: 500, Damaged: 5},
			{Time: now, Kind: "repair", Segments: 5, Servers: []int{2, 4}},
		},
	}
}

func serveTroubled(t *testing.T) (server *Server, probes *atomic.Int32) {
	t.Helper()

	probes = new(atomic.Int32)

	server, err := Listen(loopback+":0", func(_ context.Context, options archive.StatusOptions) (archive.Status, error) {
		if options.Probe {
			probes.Add(1)
		}

		return troubled(), nil
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = server.Close() })

	return server, probes
}

func fetch(t *testing.T, method, url, host string) (int, string) {
	t.Helper()

	request, _ := http.NewRequestWithContext(t.Context(), method, url, nil)
	request.Host = host

	response, err := http.DefaultClient.Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()

	body, err := io.ReadAll(response.Body)
	if err != nil {
		t.Fatal(err)
	}

	return response.StatusCode, string(body)
}

func TestParseAddress(t *testing.T) {
	for text, want := range map[string]string{
		"9477": "127.0.0.1:9477", ":9477": "127.0.0.1:9477", "0.0.0.0:80": "0.0.0.0:80", "[::1]:0": "[::1]:0",
		"": "", "localhost": "", "70000": "", "http://localhost:80": "",
	} {
		if got, err := ParseAddress(text); got != want || (err != nil) != (want == "") {
			t.Errorf("%q: got %q, %v", text, got, err)
		}
	}
}

func TestOnlyReadsForOurOwnHostAreAnswered(t *testing.T) {
	server, probes := serveTroubled(t)

	for _, test := range []struct {
		method, host string
		want         int
	}{
		{"GET", "", http.StatusOK},
		{"GET", "LocalHost:8080", http.StatusOK},
		{"GET", "[::1]", http.StatusOK},
		{"GET", "foreign.example", http.StatusForbidden},
		{"GET", "localhost.foreign.example", http.StatusForbidden},
		{"GET", "192.0.2.1:80", http.StatusForbidden},
		{"POST", "", http.StatusMethodNotAllowed},
	} {
		for _, path := range []string{"", "metrics"} {
			if got, _ := fetch(t, test.method, server.URL()+path, test.host); got != test.want {
				t.Errorf("%s /%s for %q: got %d, want %d", test.method, path, test.host, got, test.want)
			}
		}
	}

	if probes.Load() != 1 {
		t.Errorf("the servers were asked %d times", probes.Load())
	}
}

func TestMetrics(t *testing.T) {
	server, _ := serveTroubled(t)
	_, metrics := fetch(t, "GET", server.URL()+"metrics", "")

	for _, want := range []string{
		"fmsrfs_servers_can_lose 1",
		"fmsrfs_upload_failing 1",
		"fmsrfs_checker_coverage_ratio 0.25",
		"fmsrfs_last_check_timestamp_seconds 0",
		`fmsrfs_server_state{server="2",state="damaged"} 1`,
		`fmsrfs_server_state{server="2",state="ok"} 0`,
		`fmsrfs_server_read_bytes_total{server="1"} 7`,
		"# TYPE fmsrfs_server_read_bytes_total counter",
	} {
		if !strings.Contains(metrics, "\n"+want+"\n") {
			t.Errorf("no line %q in:\n%s", want, metrics)
		}
	}
}

func TestPageInChromium(t *testing.T) {
	chromium := testenv.Tool(t, "chromium")
	server, _ := serveTroubled(t)

	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()

	// The browser can resolve no name, so it reaches nothing but the page.
	output, err := exec.CommandContext(ctx, chromium, "--headless", "--no-sandbox", "--disable-gpu", "--no-proxy-server",
		"--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE "+loopback,
		"--user-data-dir="+t.TempDir(), "--dump-dom", server.URL()).Output()
	if err != nil {
		t.Fatal(err)
	}

	dom := string(output)

	for text, times := range map[string]int{
		"<h1>Redundancy is reduced</h1>": 1, "1 more server can be lost.": 1, "3 MiB": 1, ">25%<": 1,
		`class="card server ok"`: 3, `class="card server damaged"`: 1, "fmsrfs repair --server 2": 1,
		`<i style="height: 100%">`: 2, `<i style="height: 50%">`: 1, "<td>2 and 4</td>": 1,
		"<b>Server 2 is damaged</b>": 1, "&lt;img src=x&gt;": 4, "<img": 0, `<b id="injected"`: 0, "<script": 0, "url(": 0,
	} {
		if got := strings.Count(dom, text); got != times {
			t.Errorf("%q appears %d times, want %d", text, got, times)
		}
	}

	for _, link := range regexp.MustCompile(`(?:href|src)="([^"]*)"`).FindAllStringSubmatch(dom, -1) {
		if link[1] != "metrics" && link[1] != "data:," {
			t.Errorf("the page refers to %s", link[1])
		}
	}
}

func TestChartHoldsEveryCheckAtAnyScale(t *testing.T) {
	now := time.Now()

	for _, age := range []time.Duration{-time.Hour, 0, 4 * time.Minute, 30 * time.Hour, 400 * 24 * time.Hour} {
		c := newChart([]archive.Event{{Time: now.Add(-age), Kind: "check"}, {Time: now, Kind: "check"}}, now)

		var checks int64
		for _, col := range c.Columns {
			checks += col.Checks
		}

		if checks != 2 {
			t.Errorf("with a check %v ago, the chart has %d", age, checks)
		}
	}
}
