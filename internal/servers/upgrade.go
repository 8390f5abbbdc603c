package servers

import (
	"context"
	"sync"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
)

// Upgraded reports whether the archive is known to use more than plain format 1.
func (p *Pool) Upgraded() bool { return p.upgraded.Load() || p.Roster().Extended }

// Upgrade has the descriptors name the features and the key, which stops the first release from using
// those servers. One that is away gets its own at a later call. One that replaces nothing keeps the
// plain descriptor, and there the first release refuses only to collect garbage.
func (p *Pool) Upgrade(ctx context.Context) {
	p.upgraded.Store(true)

	var group sync.WaitGroup
	for _, s := range p.Members() {
		if known := s.Condition(); known.State == OK && s.Asked() && precedes(known.edition, p.edition(false)) {
			group.Go(func() { s.upgrade(ctx) })
		}
	}
	group.Wait()
}

// upgrade goes around Put, since a refusal says nothing about other writes.
func (s *Server) upgrade(ctx context.Context) {
	store, err := s.admitted(ctx)
	if err != nil {
		return
	}

	if descriptor, err := s.pool.descriptor(s.Number(), false); err == nil && store.Put(ctx, descriptor.Name, descriptor.Data) == nil {
		s.Probe(ctx, 0)
	}
}

func precedes(a, b catalog.Edition) bool {
	return (b.Upgraded && !a.Upgraded) || (b.Rostered && !a.Rostered) || a.Key < b.Key
}

func (p *Pool) edition(joins bool) catalog.Edition {
	return catalog.Edition{Upgraded: joins || p.Upgraded(), Rostered: joins || p.Roster().Extended, Key: p.Keys().Rotations()}
}

func (p *Pool) descriptor(number int, joins bool) (catalog.Object, error) {
	return p.Keys().SealDescriptor(catalog.Descriptor{Shape: p.shape, Server: number, Edition: p.edition(joins)})
}
