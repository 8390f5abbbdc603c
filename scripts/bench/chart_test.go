//go:build linux

package bench

import (
	"fmt"
	"html"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

const (
	labelWidth = 270
	plotWidth  = 420
	rowHeight  = 22
)

var colours = [...]string{"#2a6fbb", "#e08a1e", "#9aa3ad"}

// bar has a length for each colour. One with none is a heading.
type bar struct {
	label string
	parts [len(colours)]float64
}

func (b bar) total() (sum float64) {
	for _, part := range b.parts {
		sum += part
	}
	return sum
}

// drawChart writes bars of seconds as an SVG file, if charts were asked for.
func drawChart(b *testing.B, name string, legend [len(colours)]string, bars []bar) {
	dir := os.Getenv("BENCH_CHARTS")
	if dir == "" {
		return
	}

	longest := 0.0
	for _, bar := range bars {
		longest = max(longest, bar.total())
	}

	var svg strings.Builder
	text := func(x float64, y int, style, words string) {
		fmt.Fprintf(&svg, "<text x=\"%.0f\" y=\"%d\" %s>%s</text>\n", x, y+13, style, html.EscapeString(words))
	}
	box := func(x float64, y int, width float64, colour int) {
		fmt.Fprintf(&svg, "<rect x=\"%.1f\" y=\"%d\" width=\"%.1f\" height=\"16\" fill=\"%s\"/>\n", x, y, width, colours[colour])
	}

	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="12">`+"\n"+
		`<rect width="100%%" height="100%%" fill="#fff"/>`+"\n", labelWidth+plotWidth+70, (len(bars)+2)*rowHeight)
	for colour, words := range legend {
		if x := float64(labelWidth + 140*colour); words != "" {
			box(x, 8, 16, colour)
			text(x+22, 8, "", words)
		}
	}

	for i, bar := range bars {
		x, y := float64(labelWidth), (i+1)*rowHeight+14
		if bar.total() == 0 {
			text(8, y, `font-weight="bold"`, bar.label)
			continue
		}

		text(x-8, y, `text-anchor="end"`, bar.label)
		for colour, part := range bar.parts {
			if width := part / longest * plotWidth; width > 0 {
				box(x, y, width, colour)
				x += width
			}
		}
		text(x+6, y, "", fmt.Sprintf("%.2f s", bar.total()))
	}

	if err := os.WriteFile(filepath.Join(dir, name+".svg"), []byte(svg.String()+"</svg>\n"), 0o644); err != nil {
		b.Fatal(err)
	}
}
