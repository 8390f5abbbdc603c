package check

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"sync"

	"github.com/fmsrfs/fmsrfs/internal/base/smallfile"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// auditMemory is what an auditor keeps between runs. Its tokens are those in the
// segment records, which the owner never uses.
type auditMemory struct {
	file string

	mu      sync.Mutex       // guards the fields below
	Archive string           `json:"archive"`
	Head    catalog.Position `json:"head"`
	Servers []string         `json:"servers"` // by number
	Spent   map[string]int   `json:"spent"`   // tokens, by segment
}

func loadAuditMemory(file string, c credential) (*auditMemory, error) {
	m := &auditMemory{file: file}

	// A line of JSON, and then a line for each token that was spent since.
	text, err := os.ReadFile(file)
	state, since, _ := bytes.Cut(text, []byte("\n"))
	if err == nil {
		err = json.Unmarshal(state, m)
	}
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, fmt.Errorf("%s: %w; restore it, or remove it and accept that spent tokens are used again", file, err)
	}

	if m.Archive != c.Archive || m.Spent == nil {
		m = &auditMemory{file: file, Archive: c.Archive, Spent: make(map[string]int)}
	}
	for id := range bytes.FieldsSeq(since) {
		m.Spent[string(id)]++
	}
	if c.Head.Compare(m.Head) >= 0 {
		m.Head, m.Servers = c.Head, nil
	}
	return m, nil
}

func (m *auditMemory) save() error {
	text, err := json.Marshal(m)
	if err != nil {
		return err
	}
	return smallfile.WriteFile(m.file, append(text, '\n'))
}

func (m *auditMemory) spend(id string) error {
	file, err := os.OpenFile(m.file, os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}

	m.Spent[id]++
	_, err = file.WriteString(id + "\n")
	return errors.Join(err, file.Sync(), file.Close())
}

// saw remembers the newest commit. An audit from a read-only place goes without.
func (m *auditMemory) saw(head catalog.Head) {
	m.mu.Lock()
	defer m.mu.Unlock()

	m.Head, m.Servers = head.Position(), head.URLs()
	_ = m.save()
}

// Take gives no token that it cannot record as spent. The check works without.
func (m *auditMemory) Take(record segment.Record) (*segment.Token, error) {
	m.mu.Lock()
	defer m.mu.Unlock()

	id := record.ID.String()
	next := max(m.Spent[id], 0)
	if next >= len(record.Tokens) || m.spend(id) != nil {
		return nil, nil
	}
	return &record.Tokens[next], nil
}

func (m *auditMemory) Left(record segment.Record) (int, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return max(len(record.Tokens)-m.Spent[record.ID.String()], 0), nil
}

// Renew has nowhere to keep tokens: an auditor's come from the owner's uploads.
func (*auditMemory) Renew(segment.ID, []segment.Token) error { return nil }

// Drop has nothing to forget.
func (*auditMemory) Drop([]segment.ID) error { return nil }
