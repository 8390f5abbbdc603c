package statuspage

import (
	"fmt"
	"strconv"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
)

// Level is how urgently an archive needs its owner.
type Level string

// The levels, from best to worst.
const (
	Good    Level = "good"
	Reduced Level = "reduced"
	Danger  Level = "danger"
)

// Verdict is an archive's state in a few words.
type Verdict struct {
	Level    Level
	Headline string
	Margin   string // how many more servers can be lost
}

// Judge sums up a status, the same for the page and the terminal.
func Judge(status archive.Status) Verdict {
	margin := "No more servers can be lost."
	if status.CanLose > 0 {
		margin = units.Count(status.CanLose, "more server") + " can be lost."
	}

	usable := 0
	for _, server := range status.Servers {
		if server.State == "ok" || server.State == "damaged" {
			usable++
		}
	}

	switch {
	case status.LostSegments > 0:
		return Verdict{Danger, "Some data is lost", "`fmsrfs fsck --full` lists the files."}
	case usable < status.Need:
		return Verdict{Danger, "Too few servers answer", fmt.Sprintf("Reading needs %d of them.", status.Need)}
	case status.CanLose <= 0:
		return Verdict{Danger, "No redundancy is left", margin}
	case status.CanLose < len(status.Servers)-status.Need || status.DegradedSegments > 0 || hasBadServer(status):
		return Verdict{Reduced, "Redundancy is reduced", margin}
	case status.UploadError != "":
		return Verdict{Reduced, "Uploads are failing", margin}
	default:
		return Verdict{Good, "Healthy", margin}
	}
}

func hasBadServer(status archive.Status) bool {
	for _, server := range status.Servers {
		if server.State != "ok" {
			return true
		}
	}

	return false
}

// Numbers lists servers as in "1, 2 and 4".
func Numbers(servers []int) string {
	text := ""

	for i, server := range servers {
		switch i {
		case 0:
		case len(servers) - 1:
			text += " and "
		default:
			text += ", "
		}
		text += strconv.Itoa(server)
	}

	return text
}
