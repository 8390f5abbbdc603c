package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
	"text/tabwriter"
	"unicode"
	"unicode/utf8"

	"github.com/fmsrfs/fmsrfs/internal/base/exactjson"
)

const timeLayout = "2006-01-02 15:04:05"

var shellSafe = regexp.MustCompile(`^[\w@%+=:,./-]+$`)

// printer writes results. Names and servers' messages are other people's text, so
// everything is escaped, in a pipe too: most pipes end at a terminal.
type printer struct {
	w         *bufio.Writer
	wroteJSON bool
}

func newPrinter(w io.Writer) *printer {
	return &printer{w: bufio.NewWriter(w)}
}

// line prints one line, whatever its arguments hold.
func (p *printer) line(format string, args ...any) {
	fmt.Fprintln(p.w, escape(fmt.Sprintf(format, args...)))
}

func (p *printer) blank() {
	fmt.Fprintln(p.w)
}

// table aligns rows of cells.
func (p *printer) table(rows [][]string) {
	const gap = 2

	table := tabwriter.NewWriter(p.w, 0, 0, gap, ' ', 0)

	for _, row := range rows {
		cells := make([]string, len(row))
		for i, cell := range row {
			cells[i] = escape(cell)
		}

		fmt.Fprintln(table, strings.Join(cells, "\t"))
	}

	_ = table.Flush()
}

// flush returns the first error of any write so far.
func (p *printer) flush() error {
	return p.w.Flush()
}

// escape spells out what could steer a terminal: control characters, changes of
// writing direction, and bytes that are not UTF-8.
func escape(text string) string {
	var escaped strings.Builder

	for text != "" {
		r, size := utf8.DecodeRuneInString(text)

		if r == utf8.RuneError && size == 1 || unicode.In(r, unicode.Cc, unicode.Bidi_Control, unicode.Zl, unicode.Zp) {
			escaped.WriteString(strings.Trim(strconv.Quote(text[:size]), `"`))
		} else {
			escaped.WriteString(text[:size])
		}

		text = text[size:]
	}

	return escaped.String()
}

func shellQuote(word string) string {
	if shellSafe.MatchString(word) {
		return word
	}

	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}

func number[N int | int64 | uint32 | uint64](n N) string {
	return fmt.Sprint(n)
}

// json prints a result as one object, with an "error" field if there was one.
func (p *printer) json(result any, failure error) {
	object := exactjson.Encode(result)

	if failure != nil {
		field := exactjson.Encode(struct {
			Error string `json:"error"`
		}{oneLine(failure)})

		if string(object) == "{}" {
			object = field
		} else {
			object = fmt.Appendf(object[:len(object)-1], ",%s", field[1:])
		}
	}

	var indented bytes.Buffer
	_ = json.Indent(&indented, object, "", "  ")

	fmt.Fprintf(p.w, "%s\n", indented.Bytes())
	p.wroteJSON = true
}
