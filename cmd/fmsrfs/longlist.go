package main

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"

	"github.com/fmsrfs/fmsrfs/internal/base/exactjson"
	"github.com/fmsrfs/fmsrfs/internal/service/daemon"
)

// rowsAligned is how many rows of a long list are held back to align their columns.
const rowsAligned = 1000

// longList prints items as they come: as rows of a table, or as one list in a JSON object.
type longList struct {
	out   *printer
	field string // of the JSON object; empty for a table
	head  []string
	rows  [][]string
	items int
}

func (a *app) newList(field string, head ...string) *longList {
	if !a.json {
		field = ""
	}
	return &longList{out: a.out, field: field, head: head}
}

func addItem[Item any](l *longList, item Item, row ...string) {
	switch l.items++; {
	case l.field != "" && l.items == 1:
		fmt.Fprintf(l.out.w, "{\n  %q: [\n    %s", l.field, indented(item))
	case l.field != "":
		fmt.Fprintf(l.out.w, ",\n    %s", indented(item))
	case l.items == 1 && l.head != nil:
		l.rows = [][]string{l.head, row}
	default:
		if l.rows = append(l.rows, row); len(l.rows) == rowsAligned {
			l.out.table(l.rows)
			l.rows = nil
		}
	}
}

func indented[Item any](item Item) []byte {
	var text bytes.Buffer
	_ = json.Indent(&text, exactjson.Encode(item), "    ", "  ") // it has just been encoded
	return text.Bytes()
}

func (l *longList) end(failure error) {
	switch {
	case l.field == "":
		l.out.table(l.rows)
	case l.items > 0:
		fmt.Fprint(l.out.w, "\n  ]")
		l.out.endObject(failure)
	case failure == nil:
		fmt.Fprintf(l.out.w, "{\n  %q: []", l.field)
		l.out.endObject(nil)
	}
}

// endObject ends a JSON object that was printed piece by piece.
func (p *printer) endObject(failure error) {
	if failure != nil {
		fmt.Fprintf(p.w, ",\n  \"error\": %s", exactjson.Encode(oneLine(failure)))
	}
	fmt.Fprint(p.w, "\n}\n")
	p.wroteJSON = true
}

// beginContent starts a JSON object with a field of any length. endContent must follow.
func (p *printer) beginContent() io.WriteCloser {
	fmt.Fprint(p.w, "{\n  \"content\": \"")
	return base64.NewEncoder(base64.StdEncoding, p.w)
}

func (p *printer) endContent(content io.WriteCloser, failure error) {
	_ = content.Close() // a failure stays for flush
	fmt.Fprint(p.w, `"`)
	p.endObject(failure)
}

// performListing runs a listing on the home's archive. visit adds each item to the list.
func performListing[Request, Item any](ctx context.Context, a *app, listing daemon.Listing[Request, Item], request Request, list *longList, visit func(Item)) error {
	client, err := a.client()
	if err != nil {
		return err
	}

	return listing.Each(ctx, client, request, visit, func(err error) {
		if list.end(err); err == nil {
			a.releaseStdout()
		}
	})
}
