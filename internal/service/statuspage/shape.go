package statuspage

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
)

// Layout names a layout in a few words.
func Layout(l archive.Layout) string { return fmt.Sprintf("%s, any %d of %d", l.Code, l.Need, l.Width) }

// Shape says how an archive spreads new segments.
func Shape(s archive.Status) string {
	width := cmp.Or(s.Width, len(s.Servers))
	text := Layout(archive.Layout{Width: width, Need: s.Need, Code: s.Code})

	if width < len(s.Servers) {
		return fmt.Sprintf("%s shards, on %d servers", text, len(s.Servers))
	}
	return text + " servers"
}

// Layouts says how many segments each layout has.
func Layouts(layouts []archive.Layout) string {
	var parts []string
	for _, l := range layouts {
		parts = append(parts, units.Count(l.Segments, "segment")+" as "+Layout(l))
	}
	return strings.Join(parts, "; ")
}

// ServerNotes says what sets a server apart; it is empty for most.
func ServerNotes(s archive.ServerStatus) string {
	var notes []string
	if s.Leaving {
		notes = append(notes, "being removed")
	}
	if s.Group != "" {
		notes = append(notes, "group "+s.Group)
	}
	if s.Capacity > 0 {
		notes = append(notes, "capacity "+units.FormatSize(s.Capacity))
	}
	return strings.Join(notes, ", ")
}
