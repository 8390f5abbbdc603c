package servers_test

import (
	"context"
	"errors"
	"os"
	"testing"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/coding"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/inject"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/servers"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
)

func pool(t *testing.T, h *rig.Home, urls ...string) *servers.Pool {
	master, err := home.ReadKey(h.Key())
	rig.Must(t, err)

	var settings []config.Server
	for _, url := range urls {
		settings = append(settings, config.Server{URL: url})
	}

	shape := catalog.Shape{Code: coding.FMSR, Servers: 4, Need: 2}
	p, err := servers.Open(catalog.NewKeys(master), shape, shape.Plain(), settings, inject.From(h.Ctx).Dial)
	rig.Must(t, err)
	t.Cleanup(func() { _ = p.Close() })
	return p
}

func TestOnlyTheRightPlaceIsWrittenTo(t *testing.T) {
	h, empty := rig.New(t), t.TempDir()
	p := pool(t, h, h.URLs[0], empty, h.URLs[3], rig.New(t).URLs[3])

	conditions, usable := p.Probe(h.Ctx)
	if usable != 0b0001 || p.Blank() != 0b0010 {
		t.Fatalf("got %+v", conditions)
	}

	rig.Must(t, p.Servers[0].Put(h.Ctx, "x", nil))
	for _, server := range p.Servers[1:] {
		rig.WantError(t, server.Put(h.Ctx, "x", nil), cloudio.ErrUnreachable)
		rig.WantError(t, server.Delete(h.Ctx, catalog.DescriptorName), cloudio.ErrUnreachable)
		if _, err := os.Stat(server.URL() + "/x"); err == nil {
			t.Errorf("%s was written to", server.URL())
		}
	}
	rig.WantError(t, p.Writable(h.Ctx), nil, "server 2", "server 3", "server 4")
}

func TestTheGateStopsWritesAndDeletionsButNoRead(t *testing.T) {
	h := rig.New(t)
	p := pool(t, h, h.URLs...)
	p.Guard(func(context.Context, int) error { return errors.New("closed") })

	s := p.Servers[0]
	rig.WantError(t, s.Put(h.Ctx, "x", nil), nil, "closed")
	rig.WantError(t, cloudio.PutNew(h.Ctx, s, "x", nil), nil, "closed")
	rig.WantError(t, s.Delete(h.Ctx, catalog.DescriptorName), nil, "closed")
	rig.Must(t, rig.Err(s.Get(h.Ctx, catalog.DescriptorName, 0, make([]byte, 1))))
}

func TestAFullServerIsReadAndTakesWhatFits(t *testing.T) {
	h := rig.New(t)
	p := pool(t, h, h.URLs...)
	s := p.Servers[0]
	s.FillReserve(h.Ctx, 0)
	h.Fill()

	rig.WantError(t, s.Put(h.Ctx, "large", make([]byte, 100_000)), cloudio.ErrFull)
	if _, usable := p.Probe(h.Ctx); p.Full() != 0b0001 || usable != p.All() {
		t.Errorf("%b are full, and %b usable", p.Full(), usable)
	}

	servers.DropReserve(h.Ctx, s)
	if rig.Must(t, s.Put(h.Ctx, "small", make([]byte, 40_000))); p.Full() != 0b0001 {
		t.Error("a small write has passed for room")
	}
}
