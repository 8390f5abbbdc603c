package report

import (
	"errors"
	"strings"
	"testing"
)

func TestServersWordsBecomeOneShortLine(t *testing.T) {
	err := Failure(t.Context(), "get", "place", errors.New("one\r\n\x1b[2Jtwo "+strings.Repeat("x", 10_000)))

	if text := err.Error(); !strings.HasPrefix(text, "get place: unreachable: one [2Jtwo x") || len(text) > 2*maxMessage {
		t.Errorf("got %q", text)
	}
}
