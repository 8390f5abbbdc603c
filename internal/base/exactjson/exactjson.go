// Package exactjson encodes results for scripts: no list is null, and no byte of a name is lost.
package exactjson

import (
	"bytes"
	"encoding/json"
	"fmt"
	"reflect"
	"regexp"
	"strings"
	"unicode/utf8"
)

// encoding/json would replace a byte that is not UTF-8. Each is therefore marked
// beforehand, as a NUL and two hex digits, and spelt \udcXX afterwards. That is
// the "surrogateescape" of PEP 383: no valid text contains it, so nothing is lost.
// The pattern also finds what JSON allows but a terminal would obey.
var needsRespelling = regexp.MustCompile(`\\\\|\\u0000[0-9a-f]{2}|[\x{7f}-\x{9f}]`)

// Encode returns plain data on one line.
func Encode(result any) []byte {
	var object bytes.Buffer

	encoder := json.NewEncoder(&object)
	encoder.SetEscapeHTML(false)

	if err := encoder.Encode(prepared(reflect.ValueOf(result)).Interface()); err != nil {
		panic(err) // results are plain data
	}

	return needsRespelling.ReplaceAllFunc(bytes.TrimSpace(object.Bytes()), respell)
}

func respell(match []byte) []byte {
	marked, isMark := strings.CutPrefix(string(match), `\u0000`)

	switch {
	case marked == `\\`:
		return match
	case marked == "00":
		return []byte(`\u0000`)
	case isMark:
		return []byte(`\udc` + marked)
	default:
		r, _ := utf8.DecodeRune(match)
		return fmt.Appendf(nil, `\u%04x`, r)
	}
}

// prepared returns a deep copy in which no list is nil and every string is marked.
func prepared(value reflect.Value) reflect.Value {
	clone := reflect.New(value.Type()).Elem()
	clone.Set(value)

	switch value.Kind() {
	case reflect.String:
		clone.SetString(markInvalid(value.String()))
	case reflect.Pointer:
		if !value.IsNil() {
			clone.Set(prepared(value.Elem()).Addr())
		}
	case reflect.Slice:
		clone.Set(reflect.MakeSlice(value.Type(), value.Len(), value.Len()))
		for i := range value.Len() {
			clone.Index(i).Set(prepared(value.Index(i)))
		}
	case reflect.Struct:
		for i := range value.NumField() {
			if field := clone.Field(i); field.CanSet() {
				field.Set(prepared(field))
			}
		}
	}

	return clone
}

func markInvalid(text string) string {
	var marked strings.Builder

	for text != "" {
		r, size := utf8.DecodeRuneInString(text)

		if r == 0 || r == utf8.RuneError && size == 1 {
			fmt.Fprintf(&marked, "\x00%02x", text[0])
		} else {
			marked.WriteString(text[:size])
		}

		text = text[size:]
	}

	return marked.String()
}
