package servers

import (
	"fmt"
	"iter"
	"math/bits"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// Keys implements catalog.Seats.
func (p *Pool) Keys() catalog.Keys { return *p.keys.Load() }

// Roster implements catalog.Seats.
func (p *Pool) Roster() catalog.Roster { return *p.roster.Load() }

// SetRoster changes who counts as a server. A newcomer's place must have been adopted. Those that
// are left out stay connected until Dismiss.
func (p *Pool) SetRoster(roster catalog.Roster) {
	p.roster.Store(&roster)
	p.changed()
}

// Dismiss ends the connections to the places that are no server.
func (p *Pool) Dismiss() {
	for _, i := range (^p.All()).Indexes() {
		if s := p.Servers[i]; s.Number() != 0 {
			vacancy := &Place{server: s, link: vacant(), moved: true}
			vacancy.Adopt()
			vacancy.Close()
		}
	}
}

// vacant lacks every object, so that a shard which a fork has placed there counts as gone.
func vacant() link {
	return link{store: nowhere{fmt.Errorf("%w: it is no longer a server of this archive", cloudio.ErrMissing)}}
}

// Members visits the servers, with their indexes.
func (p *Pool) Members() iter.Seq2[int, *Server] {
	return func(yield func(int, *Server) bool) {
		for _, i := range p.All().Indexes() {
			if !yield(i, p.Servers[i]) {
				return
			}
		}
	}
}

// All returns the set of all servers.
func (p *Pool) All() segment.ServerSet { return p.Roster().Members() }

// Quorum returns how many servers must answer for the catalog to be read.
func (p *Pool) Quorum() int { return p.Roster().Quorum }

// Numbers returns the numbers that users know some servers by.
func (p *Pool) Numbers(set segment.ServerSet) []int { return p.Roster().NumbersOf(set) }

// URLs returns the servers' addresses, by index.
func (p *Pool) URLs() (urls [segment.MaxServers]string) {
	for i, s := range p.Members() {
		urls[i] = s.URL()
	}
	return urls
}

// Listed returns the roster and the addresses as a commit has them.
func (p *Pool) Listed() (catalog.Roster, []string) {
	roster := p.Roster()

	urls := make([]string, bits.Len64(uint64(roster.Members())))
	for _, i := range roster.Members().Indexes() {
		urls[i] = p.Servers[i].URL()
	}
	return roster, urls
}

// URLsByNumber returns the addresses as catalog.Header.URLs does.
func (p *Pool) URLsByNumber() []string {
	roster, urls := p.Listed()
	return roster.ByNumber(urls)
}

// Settings returns the servers' settings by number, from 1. A removed one has none.
func (p *Pool) Settings() []config.Server {
	roster := p.Roster()

	settings := make([]config.Server, roster.Last)
	for _, i := range roster.Members().Indexes() {
		settings[roster.Number(i)-1] = p.Servers[i].Setting()
	}
	return settings
}

// Newcomer returns the place of a server that the roster does not have yet.
func (p *Pool) Newcomer(server, number int, setting config.Server) (*Place, error) {
	s := p.Servers[server]
	l, err := s.connect(number, setting)
	return &Place{server: s, link: l, moved: true, joins: true}, err
}
