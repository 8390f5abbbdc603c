package config

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"
)

func fileWith(t *testing.T, text string) string {
	t.Helper()

	path := filepath.Join(t.TempDir(), FileName)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}

	return path
}

func mustLoad(t *testing.T, path string) Config {
	t.Helper()

	c, err := Load(path)
	if err != nil {
		t.Fatal(err)
	}

	return c
}

func TestWrittenSettingsLoadBack(t *testing.T) {
	unusual := Config{
		AECCTotal: 120, AECCData: 90, PermutationBlock: 1024, Tokens: 0,
		CacheSize: 5_000_001, SpoolSize: 3 << 40, Keep: 36 * time.Hour,
		OnStateChange: "echo \"a\\b\"\n\x1b é",
		Check: Check{
			Sample: 0.07, Block: 4096, IdleAfter: 1500 * time.Millisecond, Every: 0, SweepPeriod: time.Minute,
			AimedPeriod: time.Hour, DailySketchBytes: 5, DailyBytes: 7, DailyRequests: 9, RepairThreshold: 3,
		},
		Servers: []Server{
			{URL: "/a b/ü", Bandwidth: 12_500_000, Concurrency: 3, Prices: &Prices{0.02, 0.09, 1, 0.00004, 0.005}},
			{URL: "swift://c?env=X_", Credentials: map[string]string{"ST_KEY": `p"w`, "ST_USER": "u"}},
			{URL: "rclone:r:p", Prices: &Prices{}},
		},
	}

	for _, want := range []Config{Default(), unusual} {
		path := fileWith(t, "")
		if err := Write(path, want); err != nil {
			t.Fatal(err)
		}

		if got := mustLoad(t, path); !reflect.DeepEqual(got, want) {
			t.Errorf("loaded %+v\nwrote  %+v", got, want)
		}
	}
}

func TestEmptyFileMeansDefaults(t *testing.T) {
	if got := mustLoad(t, fileWith(t, "")); !reflect.DeepEqual(got, Default()) {
		t.Errorf("loaded %+v", got)
	}
}

func TestCommentedExamplesAreValid(t *testing.T) {
	c := Default()
	c.Servers = []Server{{URL: "s3://a"}}

	path := fileWith(t, "")
	if err := Write(path, c); err != nil {
		t.Fatal(err)
	}

	written, _ := os.ReadFile(path)
	text := strings.NewReplacer("# on_state_change", "on_state_change", "# tokens", "tokens", "# bandwidth", "bandwidth", "# timetable", "timetable").Replace(string(written))

	for line := range strings.Lines(text) {
		if example, ok := strings.CutPrefix(line, "#   "); ok {
			text += example
		}
	}

	got := mustLoad(t, fileWith(t, text))
	server := got.Servers[0]

	if got.OnStateChange == "" || got.Tokens < 0 || len(got.Bandwidth.Timetable) != 2 || server.Lock == 0 || server.Bandwidth != 10<<20 || server.Prices == nil || len(server.Credentials) != 2 {
		t.Errorf("loaded %+v", got)
	}
}

func TestServerPaths(t *testing.T) {
	t.Setenv("HOME", "/home/ann")

	path := fileWith(t, "\uFEFFserver = [{url = 'servers/1'}, {url = '~/my disk'}, {url = ' s3://b/p '}]\r\n")
	want := []Server{{URL: filepath.Join(filepath.Dir(path), "servers/1")}, {URL: "/home/ann/my disk"}, {URL: "s3://b/p"}}

	if got := mustLoad(t, path).Servers; !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestPathThatTOMLCannotHoldBecomesURL(t *testing.T) {
	c := Default()
	c.Servers = []Server{{URL: "/caf\xe9"}}

	path := fileWith(t, "")
	if err := Write(path, c); err != nil {
		t.Fatal(err)
	}

	if got := mustLoad(t, path).Servers[0].URL; got != "file:///caf%E9" {
		t.Errorf("got %q", got)
	}
}

func TestMistakesAreNamedWithTheirLine(t *testing.T) {
	for _, test := range []struct{ text, want string }{
		{"\ncache_sise = '1G'", `line 2: unknown setting "cache_sise"; did you mean "cache_size"?`},
		{"[check]\nidle-after = '1m'", `line 2: unknown setting "check.idle-after"; did you mean "idle_after"?`},
		{"[[servers]]\nurl = '/a'", `line 1: unknown setting "servers"; did you mean "server"?`},
		{"[[server]]\nurl = '/a'\nkeep = '1d'", `line 3: unknown setting "server.keep"; "keep" belongs at the top`},
		{"[[server]]\nurl = '/a'\nprices = {storge = 1}", `did you mean "storage"?`},
		{"every = '1h'", `"every" belongs in the table "check"`},
		{"colour = 1", `line 1: unknown setting "colour"; remove it`},
		{"\n\nkeep = 30", `line 3: "30" is ambiguous: it lacks a unit`},
		{"cache_size = '1,5G'", `line 1: "1,5G" is ambiguous`},
		{"keep =\u00a0'1d'", "line 1: it has a no-break"},
		{"\nkeep = “1d”", "line 2: it has typographic quotes"},
		{"\ncache_size = 10G", "line 2: "},
		{"\ncache_size = 10", "line 2: cache_size is below 1 MiB"},
		{"[check]\n\nsample = 1", `line 3: "1" is ambiguous`},
		{"[check]\nrepair_threshold = -1", `line 2: cannot read "-1"`},
		{"[coding]\naecc_total = 50", "line 2: coding.aecc_total is below aecc_data"},
		{"keep = '1d'\nkeep = '2d'", "line 2: "},
		{"\non_state_change = 5", "line 2: "},
		{"[[server]]\nurl = '/a'\n[[server]]", "server 2: server.url is missing"},
		{"[[server]]\nurl = '/a'\n[[server]]\nurl = '/b'\nprices.get = -1", "line 5: server 2: server.prices has a negative"},
		{"[[server]]\nurl = '/a'\ncredentials.ST_KEY = hunter2", "line 3: "},
	} {
		_, err := Load(fileWith(t, test.text))
		if err == nil || !strings.Contains(err.Error(), test.want) {
			t.Errorf("%q: got %v, want %s", test.text, err, test.want)
		} else if strings.Contains(err.Error(), "\n") || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: the message has several lines or a secret: %v", test.text, err)
		}
	}
}

func TestSetServerURLKeepsTheRest(t *testing.T) {
	const (
		head = "# mine\nkeep = '7d'\n[[server]]\nurl = 'a'\ncredentials.K = 'first'\n[[server]] # second\n"
		tail = "\n[[server]]\nurl = 'c'\n[server.credentials]\nK = 'third'\n"
	)

	for _, credentials := range []string{
		"",
		"credentials = { K = 'old', L = 'old' }\n",
		"credentials.K = '''old\nold'''\n",
		"[server.credentials]\n  K = 'old'\n  L = 'old'\n",
	} {
		path := fileWith(t, head+"  url = 'b' # why\nconcurrency = 2\n"+credentials+tail)
		if err := SetServerURL(path, 2, "s3://new"); err != nil {
			t.Fatal(err)
		}

		got, _ := os.ReadFile(path)
		if want := head + "  url = \"s3://new\" # why\nconcurrency = 2\n" + tail; string(got) != want {
			t.Errorf("with %q got:\n%s", credentials, got)
		}
	}
}

func TestSetServerURLInInlineArray(t *testing.T) {
	path := fileWith(t, "keep = '7d'\nserver = [{url = '/a'}, {url = '/b', credentials = {K = 'old'}}]")

	if err := SetServerURL(path, 3, "/new"); err == nil {
		t.Error("an unknown server was accepted")
	}
	if err := SetServerURL(path, 2, "/new"); err != nil {
		t.Fatal(err)
	}

	got := mustLoad(t, path)
	if got.Keep != 7*24*time.Hour || !reflect.DeepEqual(got.Servers, []Server{{URL: "/a"}, {URL: "/new"}}) {
		t.Errorf("loaded %+v", got)
	}
}

func FuzzParse(f *testing.F) {
	f.Add("keep = '7d'\n[check]\nsample = 0.5\n[[server]]\nurl = 'a'\n[server.credentials]\nK = 'v'\n")
	f.Add("server = [{url = '/a', prices = {get = 1}}]\ncache_size = 1")

	f.Fuzz(func(t *testing.T, text string) {
		c, err := parse(text)
		if err != nil {
			return
		}

		if edited, err := parse(replaceServer(text, 1, "/x")); err == nil && len(edited.Servers) != len(c.Servers) {
			t.Errorf("editing changed %d servers into %d", len(c.Servers), len(edited.Servers))
		}
	})
}
