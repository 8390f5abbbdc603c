package statuspage

import (
	"bytes"
	_ "embed"
	"html/template"
	"net/http"
	"slices"
	"time"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
)

const shownRepairs = 8

//go:embed page.html
var pageSource string

var pageTemplate = template.Must(template.New("page").Funcs(template.FuncMap{
	"size":    units.FormatSize,
	"share":   units.FormatShare,
	"unseen":  Unseen,
	"shape":   Shape,
	"layouts": Layouts,
	"notes":   ServerNotes,
	"age":     units.FormatAge,
	"count":   units.Count[int64],
	"numbers": units.Numbers,
}).Parse(pageSource))

// page is what the template shows.
type page struct {
	archive.Status

	Now     time.Time
	Chart   chart
	Space   spaceChart
	Repairs []archive.Event // the newest first
}

func servePage(w http.ResponseWriter, _ *http.Request, status archive.Status) {
	now := time.Now()
	p := page{Status: status, Now: now, Chart: newChart(status.Events, now), Space: newSpaceChart(status, now)}

	for _, event := range slices.Backward(status.Events) {
		if event.Kind == "repair" && len(p.Repairs) < shownRepairs {
			p.Repairs = append(p.Repairs, event)
		}
	}

	var html bytes.Buffer
	if err := pageTemplate.Execute(&html, p); err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}

	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	_, _ = w.Write(bytes.ToValidUTF8(html.Bytes(), []byte("\uFFFD")))
}

// Unseen says how long damage that is aimed at one segment could stay unseen.
func Unseen(c archive.CheckerStatus) string {
	if !c.Enabled || c.UnseenSeconds == 0 {
		return "could stay unseen until the next `fmsrfs fsck --aimed`, since no idle checker runs"
	}
	return "could stay unseen for " + units.FormatSpan(time.Duration(c.UnseenSeconds)*time.Second)
}
