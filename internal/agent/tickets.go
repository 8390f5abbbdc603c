package agent

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"maps"
	"sync"
	"time"
)

const (
	ticketSize = 32
	ticketLife = time.Minute
	maxTickets = 1024
)

// ticketBook has the reads that the owner has allowed to other agents.
type ticketBook struct {
	mu sync.Mutex // guards open
	// open is keyed by a hash, so that the time of a look-up tells nothing.
	open map[[sha256.Size]byte]permit
}

type permit struct {
	selection Selection
	expires   time.Time
}

// ticketHeader returns the Authorization header that redeems a ticket.
func ticketHeader(ticket []byte) string {
	return "Ticket " + hex.EncodeToString(ticket)
}

func (b *ticketBook) issue(selection Selection, now time.Time) ([]byte, error) {
	b.mu.Lock()
	defer b.mu.Unlock()

	if b.open == nil {
		b.open = make(map[[sha256.Size]byte]permit)
	}

	maps.DeleteFunc(b.open, func(_ [sha256.Size]byte, p permit) bool { return now.After(p.expires) })

	if len(b.open) >= maxTickets {
		return nil, errors.New("too many open tickets")
	}

	ticket := make([]byte, ticketSize)
	rand.Read(ticket)
	b.open[sha256.Sum256([]byte(ticketHeader(ticket)))] = permit{selection, now.Add(ticketLife)}

	return ticket, nil
}

// spend returns what a ticket allows, the first time.
func (b *ticketBook) spend(header string, now time.Time) (Selection, error) {
	key := sha256.Sum256([]byte(header))

	b.mu.Lock()
	defer b.mu.Unlock()

	p, ok := b.open[key]
	if delete(b.open, key); !ok || now.After(p.expires) {
		return Selection{}, denied("the ticket is unknown, spent or expired")
	}

	return p.selection, nil
}

func (h *handler) offer(e *exchange) error {
	var selection Selection
	if err := e.decode(&selection); err != nil {
		return err
	}

	ticket, err := h.tickets.issue(selection, time.Now())
	if err != nil {
		return err
	}

	return e.answer(ticket)
}

func (h *handler) redeem(e *exchange) error {
	selection, err := h.tickets.spend(e.request.Header.Get("Authorization"), time.Now())
	if err != nil {
		return err
	}

	sealed, err := h.load(e, selection)
	if err != nil {
		return err
	}

	return e.answer(sealed)
}
