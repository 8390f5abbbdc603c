package main

import (
	"context"
	cryptorand "crypto/rand"
	"fmt"
	"io"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/cloudio/dir"
	"github.com/fmsrfs/fmsrfs/internal/agent"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/engine/inject"
	"github.com/fmsrfs/fmsrfs/internal/engine/inside"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
)

// A world is a real archive with the default settings, on directories or on agents in front of them.
// Only its clock and the size of its segments are changed.
type world struct {
	settings

	root    string
	dirs    []string
	running []*httptest.Server
	archive *archive.Archive

	elapsed atomic.Int64
	swept   atomic.Pointer[string]
}

func (w *world) open(ctx context.Context) (err error) {
	if w.root, err = os.MkdirTemp("", "fmsrfs-simulate-"); err != nil {
		return err
	}
	urls, err := w.startServers()
	if err != nil {
		return err
	}

	ctx = inject.With(ctx, inject.Hooks{
		SegmentSize: int64(w.kibibytes) << 10, Dial: w.dial,
		Clock: func() time.Time { return time.Now().Add(time.Duration(w.elapsed.Load())) },
	})

	home := filepath.Join(w.root, "home")
	if _, err := archive.Init(ctx, home, archive.InitOptions{URLs: urls, Need: w.need}); err != nil {
		return err
	}
	if err := w.configure(filepath.Join(home, "config.toml")); err != nil {
		return err
	}

	quiet := logrus.New()
	quiet.SetOutput(io.Discard)
	if w.archive, err = archive.Open(ctx, home, archive.Options{Logger: quiet}); err != nil {
		return err
	}
	return w.fill(ctx)
}

func (w *world) configure(path string) error {
	settings, err := config.Load(path)
	if err != nil {
		return err
	}

	settings.Check.AimedPeriod = w.aimedPeriod
	return config.Write(path, settings)
}

func (w *world) startServers() (urls []string, err error) {
	token := cryptorand.Text()
	if err := os.Setenv(agent.TokenVariable, token); err != nil {
		return nil, err
	}

	for i := range w.servers {
		w.dirs = append(w.dirs, filepath.Join(w.root, strconv.Itoa(i+1)))
		if !w.agents {
			urls = append(urls, w.dirs[i])
			continue
		}

		handler, err := agent.NewHandler(agent.Options{Store: dir.New(w.dirs[i]), Token: token})
		if err != nil {
			return nil, err
		}

		server := httptest.NewTLSServer(handler)
		w.running = append(w.running, server)
		urls = append(urls, fmt.Sprintf("fmsr://%s?pin=%s", server.Listener.Addr(), agent.Pin(server.Certificate())))
	}
	return urls, nil
}

func (w *world) fill(ctx context.Context) error {
	file, data := filepath.Join(w.root, "file"), make([]byte, w.kibibytes<<10)

	for i := range w.segments {
		cryptorand.Read(data)
		if err := os.WriteFile(file, data, 0o600); err != nil {
			return err
		}
		if _, err := w.archive.Put(ctx, file, strconv.Itoa(i), archive.PutOptions{}); err != nil {
			return err
		}
	}
	return nil
}

// idle lets the checker's rounds of one epoch pass.
func (w *world) idle(ctx context.Context) error {
	every := config.Default().Check.Every

	for range w.rounds {
		w.elapsed.Add(int64(every + time.Second))
		if err := inside.Of(w.archive).Idle(ctx, units.Day); err != nil {
			return err
		}
	}
	return nil
}

func (w *world) close() {
	if w.archive != nil {
		_ = w.archive.Close()
	}
	for _, server := range w.running {
		server.Close()
	}
	_ = os.RemoveAll(w.root)
}

func (w *world) dial(_ int, url string, o dial.Options) (*dial.Connection, error) {
	connection, err := dial.Open(url, o)
	if err == nil {
		connection.Store = watched{connection.Store, w}
	}
	return connection, err
}

// watched shows the adversary which shard was last read whole.
type watched struct {
	cloudio.Store
	world *world
}

func (s watched) Get(ctx context.Context, name string, offset int64, buf []byte) (int, error) {
	n, err := s.Store.Get(ctx, name, offset, buf)
	if _, isShard := segment.ParseShardName(name); isShard && offset == 0 && n < len(buf) {
		s.world.swept.Store(new(idOf(name)))
	}
	return n, err
}

func (w *world) lastSwept() string {
	if id := w.swept.Load(); id != nil {
		return *id
	}
	return ""
}
