package config

import (
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"
)

// statement is a table's header or an assignment, and its place in the text.
type statement struct {
	key    string // in full, such as "server.credentials.st_key"
	server int    // 0 outside the servers' tables
	line   int

	start, end int // from the start of its first line to the end of its value or header
	valueStart int // for a string
}

// within reports whether the statement sets key or something under it.
func (s statement) within(key string) bool {
	return s.key == key || strings.HasPrefix(s.key, key+".")
}

// scan lists the statements of text that is known to be valid TOML.
func scan(text string) []statement {
	var (
		parser     unstable.Parser
		statements []statement
		table      string
		servers    int
	)

	for parser.Reset([]byte(text)); parser.NextExpression(); {
		node := parser.Expression()
		key, offset := keyOf(node)

		s := statement{
			key:   key,
			line:  strings.Count(text[:offset], "\n") + 1,
			start: strings.LastIndexByte(text[:offset], '\n') + 1,
		}

		if node.Kind == unstable.KeyValue {
			s.key = joinKey(table, key)
			s.valueStart = int(node.Value().Raw.Offset)
			s.end = int(node.Raw.Offset + node.Raw.Length)
		} else {
			table = key
			s.end = offset + strings.IndexByte(text[offset:], ']') + 1
		}

		if node.Kind == unstable.ArrayTable && key == "server" {
			servers++
		}
		if s.within("server") {
			s.server = servers
		}

		statements = append(statements, s)
	}

	return statements
}

// keyOf returns a node's dotted key, in lower case since the decoder ignores
// case, and the offset at which it starts.
func keyOf(node *unstable.Node) (key string, offset int) {
	for parts := node.Key(); parts.Next(); {
		if key == "" {
			offset = int(parts.Node().Raw.Offset)
		}
		key = joinKey(key, strings.ToLower(string(parts.Node().Data)))
	}

	return key, offset
}

func joinKey(table, name string) string {
	if table == "" {
		return name
	}

	return table + "." + name
}
