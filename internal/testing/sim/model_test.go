package sim

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

// content is one version of a file. No two are alike.
type content struct {
	id   int
	data []byte
	// names are all that it has had. With growing it was written in place, so that a
	// crash may leave its first part.
	names   map[string]bool
	growing bool

	// promised means that a sync has vouched for it, and released that the user has since
	// removed or replaced it, or that too many servers have lost it.
	promised, released bool
	// stored means that a sync got it onto some servers, none of which has been harmed or replaced since.
	stored bool
}

func (c *content) String() string {
	if c == nil {
		return "no file"
	}
	return fmt.Sprintf("content %d of %d bytes", c.id, len(c.data))
}

// model is what the user is entitled to, whatever the engine thinks.
type model struct {
	contents []*content

	// harmed are the servers that have lost something since the archive was last whole.
	harmed map[int]bool
	// rotten means harm that only a full check must find.
	rotten bool
	// overrun means that more servers were harmed than the code can bear.
	overrun bool
	// contested means that two homes may have written, so that a merge can rename files
	// and bring removed ones back.
	contested bool
	// homeHarmed means that a home was damaged, lost or restored.
	homeHarmed bool
	// troubled means that a server has had trouble other than being full, since the archive was last whole.
	troubled bool
}

func newModel() model { return model{harmed: make(map[int]bool)} }

func (m *model) newContent(data []byte) *content {
	c := &content{id: len(m.contents), data: data, names: make(map[string]bool)}
	m.contents = append(m.contents, c)
	return c
}

func (m *model) random(choice int) *content {
	sizes := []int{40, 700, 3000, 3000, 9000, 20_000, 70_000, 150_000}
	return m.newContent(testenv.Bytes(uint64(len(m.contents)), sizes[choice%len(sizes)]+choice))
}

func (m *model) wanted() (wanted []*content) {
	for _, c := range m.contents {
		if c.promised && !c.released {
			wanted = append(wanted, c)
		}
	}
	return wanted
}

// identify returns the content that was read, or nil for the first part of one.
func (w *world) identify(name string, data []byte) *content {
	// A merge gives files other names.
	merged := strings.Contains(name, ".rescued") || strings.HasPrefix(name, "lost+found/")
	partial := false

	for _, c := range w.contents {
		if c.names[name] || merged || w.contested || w.homeHarmed {
			if bytes.Equal(c.data, data) {
				return c
			}
			partial = partial || (c.growing && bytes.HasPrefix(c.data, data))
		}
	}

	if !partial && len(data) > 0 {
		w.fail("reads give only what the file had", "%s gave %d other bytes", name, len(data))
	}
	return nil
}

// release gives up what a home has under a name, before that is replaced.
func (w *world) release(m *machine, name string) {
	known, certain := m.expected[name]
	delete(m.expected, name)

	if !certain {
		data, err := readFile(m.ctx, m.archive, name)
		if err == nil {
			known = w.identify(name, data)
		} else if !errors.Is(err, fs.ErrNotExist) {
			for _, c := range w.contents {
				c.released = c.released || c.names[name]
			}
		}
	}
	if known != nil {
		known.released = true
		delete(m.owed, known)
	}
}

// noteStored takes in the outcome of a sync.
func (m *machine) noteStored(err error) {
	if errors.Is(err, archive.ErrDegraded) && !m.w.overrun {
		for c := range m.owed {
			c.stored = true
		}
	}
}

func (m *model) forgetStored() {
	for _, c := range m.contents {
		c.stored = false
	}
}
