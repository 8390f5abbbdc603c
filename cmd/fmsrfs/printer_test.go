package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/fmsrfs/fmsrfs/internal/base/exactjson"
)

func TestEscape(t *testing.T) {
	for text, want := range map[string]string{
		`é "ok" \ 日本`: `é "ok" \ 日本`, "a\nb\t": `a\nb\t`, "\x1b]0;x\a": `\x1b]0;x\a`,
		"\xff\x9b": `\xff\x9b`, "\u009b\u202e\x7f": `\u009b\u202e\x7f`,
	} {
		if got := escape(text); got != want {
			t.Errorf("%q: got %s, want %s", text, got, want)
		}
	}
}

func TestJSONHasNoNullListsAndCarriesTheError(t *testing.T) {
	type inner struct{ Names []string }

	var out bytes.Buffer

	p := newPrinter(&out)
	p.json(struct {
		Empty []int
		Inner *inner
		Rows  []inner
	}{Inner: &inner{}, Rows: []inner{{Names: []string{"\xe9", `\u0000e9`}}}}, errors.Join(errors.New("a"), errors.New("b")))

	if err := p.flush(); err != nil {
		t.Fatal(err)
	}

	const want = `{"Empty":[],"Inner":{"Names":[]},"Rows":[{"Names":["\udce9","\\u0000e9"]}],"error":"a;b"}`
	if got := strings.Join(strings.Fields(out.String()), ""); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func FuzzOutputIsHarmlessAndExact(f *testing.F) {
	for _, seed := range []string{"plain", "\x00ff", `\u0000ff\\`, "\xff\xc3", "\u009b\x1b\x7f", "\ufffd"} {
		f.Add(seed)
	}

	f.Fuzz(func(t *testing.T, text string) {
		encoded := exactjson.Encode(text)

		for _, output := range []string{escape(text), string(encoded)} {
			if !utf8.ValidString(output) || strings.ContainsFunc(output, unicode.IsControl) {
				t.Errorf("%q is printed as %q", text, output)
			}
		}

		var decoded string
		if err := json.Unmarshal(encoded, &decoded); err != nil || decoded != string([]rune(text)) {
			t.Errorf("%q came back from %s as %q, %v", text, encoded, decoded, err)
		}
	})
}

func TestEveryExampleParses(t *testing.T) {
	var visit func(*cobra.Command)

	visit = func(c *cobra.Command) {
		if !strings.Contains(c.Example, c.CommandPath()) {
			t.Errorf("%s has no example", c.CommandPath())
		}

		for line := range strings.Lines(c.Example) {
			if words := strings.Fields(strings.ReplaceAll(line, "'", "")); words[0] == "fmsrfs" && !strings.ContainsAny(line, "|>&") {
				found, rest, _ := newApp(t.Context()).rootCommand().Find(words[1:])

				if err := errors.Join(found.ParseFlags(rest), found.ValidateArgs(found.Flags().Args())); err != nil {
					t.Errorf("%s: %v", line, err)
				}
			}
		}

		for _, sub := range c.Commands() {
			visit(sub)
		}
	}

	visit(newApp(t.Context()).rootCommand())
}
