package servers

import (
	"context"
	"sync"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
)

// Upgraded reports whether the archive is known to use more than plain format 1.
func (p *Pool) Upgraded() bool { return p.upgraded.Load() }

// Upgrade has the descriptors name the features, which stops the first release from using
// those servers. One that is away gets its own at a later call. One that replaces nothing keeps the
// plain descriptor, and there the first release refuses only to collect garbage.
func (p *Pool) Upgrade(ctx context.Context) {
	p.upgraded.Store(true)

	var group sync.WaitGroup
	for _, s := range p.Servers {
		if s.Condition().plain {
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

	if descriptor, err := s.descriptor(); err == nil && store.Put(ctx, descriptor.Name, descriptor.Data) == nil {
		s.Probe(ctx, 0)
	}
}

func (s *Server) descriptor() (catalog.Object, error) {
	return s.pool.keys.SealDescriptor(catalog.Descriptor{Shape: s.pool.shape, Server: s.number, Upgraded: s.pool.Upgraded()})
}
