package config

import (
	"fmt"
	"reflect"
	"strings"
)

// maxTypos is how far a misspelt key may be from the one that is suggested.
const maxTypos = 3

// suggest names the setting that an unknown key was probably meant to be, even
// one of another table: a line added at the end lands in the last table.
func suggest(key []string) string {
	typed := strings.ToLower(key[len(key)-1])
	table := strings.Join(key[:len(key)-1], ".")

	best, bestDistance := setting{}, min(maxTypos, len(typed)/2)+1

	for _, known := range settingsOf(reflect.TypeFor[document](), "") {
		distance := editDistance(typed, known.name)
		if distance < bestDistance || distance == bestDistance && best.name != "" && known.table == table {
			best, bestDistance = known, distance
		}
	}

	switch {
	case best.name == "":
		return "remove it, or see docs/configuration.md for the settings"
	case best.table == table, bestDistance > 0 && table == "server" && best.table == "server.prices":
		// The decoder leaves an inline table's name out of the key.
		return fmt.Sprintf("did you mean %q?", best.name)
	case best.table == "":
		return fmt.Sprintf("%q belongs at the top of the file, before the first table", best.name)
	default:
		return fmt.Sprintf("%q belongs in the table %q", best.name, best.table)
	}
}

type setting struct{ table, name string }

// settingsOf lists the keys that a struct's toml tags allow.
func settingsOf(layout reflect.Type, table string) []setting {
	for layout.Kind() == reflect.Slice || layout.Kind() == reflect.Pointer {
		layout = layout.Elem()
	}
	if layout.Kind() != reflect.Struct {
		return nil
	}

	var settings []setting

	for field := range layout.Fields() {
		if name := field.Tag.Get("toml"); name != "" {
			settings = append(settings, setting{table: table, name: name})
			settings = append(settings, settingsOf(field.Type, joinKey(table, name))...)
		}
	}

	return settings
}

// editDistance is Levenshtein's, on bytes.
func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}

	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1

		for j := range len(b) {
			replace := diagonal
			if a[i] != b[j] {
				replace++
			}

			diagonal = row[j+1]
			row[j+1] = min(replace, row[j]+1, row[j+1]+1)
		}
	}

	return row[len(b)]
}
