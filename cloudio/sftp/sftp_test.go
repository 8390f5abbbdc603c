package sftp

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"testing/iotest"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/testing/storetest"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

var content = []byte("content")

func local(t *testing.T) Config {
	u, err := url.Parse(testenv.SFTPURL(t))
	storetest.Must(t, err)

	return Config{
		Host: u.Hostname(), Port: u.Port(), User: u.User.Username(), Path: u.Path,
		SSHConfig: os.Getenv("SFTP_SSH_CONFIG"),
	}
}

func filled(t *testing.T, config Config) cloudio.Store {
	store := storetest.Created(t, New(config))
	storetest.Must(t, store.Put(t.Context(), "object", content))

	return store
}

// editConfig gives config a copy of its ssh configuration, with one text replaced.
func editConfig(t *testing.T, config *Config, from, to string) {
	text, err := os.ReadFile(config.SSHConfig)
	storetest.Must(t, err)

	config.SSHConfig = filepath.Join(t.TempDir(), "config")
	storetest.Must(t, os.WriteFile(config.SSHConfig, bytes.Replace(text, []byte(from), []byte(to), 1), 0o600))
}

func wantRefusal(t *testing.T, config Config, advice string) {
	store := New(config)
	defer store.Close()

	err := store.Create(t.Context())
	if storetest.WantKind(t, err, cloudio.ErrDenied); err == nil || !strings.Contains(err.Error(), advice) {
		t.Errorf("got %v, want %q in it", err, advice)
	}
	if _, err := os.Stat(config.Path); err == nil {
		t.Error("the directory was made all the same")
	}
}

func TestConformance(t *testing.T) {
	storetest.Run(t, func(t *testing.T) cloudio.Store { return New(local(t)) })
}

func TestHostKeyIsCheckedWhateverTheConfiguration(t *testing.T) {
	config := local(t)

	otherKey, err := os.ReadFile(filepath.Join(filepath.Dir(config.SSHConfig), "client_key.pub"))
	storetest.Must(t, err)

	for _, known := range []string{"", "[127.0.0.1]:" + config.Port + " " + string(otherKey)} {
		config, file := config, filepath.Join(t.TempDir(), "known_hosts")
		storetest.Must(t, os.WriteFile(file, []byte(known), 0o600))

		editConfig(t, &config, "IdentitiesOnly", "StrictHostKeyChecking no\nUserKnownHostsFile "+file+"\nIdentitiesOnly")
		wantRefusal(t, config, "host key")
	}
}

func TestWrongKeyIsDenied(t *testing.T) {
	config := local(t)
	editConfig(t, &config, "client_key", "host_key")

	wantRefusal(t, config, "with a key or an agent")
}

func TestWithoutSSH(t *testing.T) {
	t.Setenv("PATH", t.TempDir())

	wantRefusal(t, Config{Host: "127.0.0.1", Path: filepath.Join(t.TempDir(), "server")}, "install")
}

func TestReconnectsAndLeavesNoChild(t *testing.T) {
	config, spy := local(t), storetest.SpyOn(t, "ssh")
	store := filled(t, config)

	storetest.Must(t, syscall.Kill(spy.Latest(t), syscall.SIGKILL))
	testenv.Eventually(t, "a new connection", func() bool {
		n, err := store.Get(t.Context(), "object", 0, make([]byte, 100))
		if err != nil {
			storetest.WantKind(t, err, cloudio.ErrUnreachable)
		}

		return n == len(content)
	})

	storetest.Must(t, store.Close())
	if err := syscall.Kill(spy.Latest(t), 0); !errors.Is(err, syscall.ESRCH) {
		t.Errorf("ssh outlived Close: %v", err)
	}
}

func TestHungConnection(t *testing.T) {
	config, spy := local(t), storetest.SpyOn(t, "ssh")
	s := filled(t, config).(*store)
	waiting := func() bool {
		s.links[brief].dog.mu.Lock()
		defer s.links[brief].dog.mu.Unlock()

		return s.links[brief].dog.waiting > 0
	}

	testenv.Eventually(t, "an idle link", func() bool { return !waiting() })
	storetest.Must(t, syscall.Kill(spy.Latest(t), syscall.SIGSTOP))

	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- storetest.GetError(ctx, s, "object") }()

	testenv.Eventually(t, "the call to wait", waiting)
	cancel()
	storetest.WantKind(t, <-done, context.Canceled)

	// The abandoned call alone keeps the watchdog running. Spare us its minute.
	if !s.links[brief].dog.timer.Reset(50 * time.Millisecond) {
		t.Fatal("the watchdog is not running")
	}
	<-s.links[brief].ended

	if !strings.Contains(s.links[brief].err.Error(), "no progress") {
		t.Errorf("got %v, want a stall", s.links[brief].err)
	}
	storetest.WantObject(t, s, "object", content)
}

func packet(kind byte, length int) []byte {
	header := append(binary.BigEndian.AppendUint32(nil, uint32(length)), kind)

	return append(header, make([]byte, length-1)...)
}

func TestGuard(t *testing.T) {
	data, names := packet(typeData, 100), packet(typeName, 100)

	for _, test := range []struct {
		packets [][]byte
		want    error
	}{
		{[][]byte{data, names, data, data}, nil},
		{[][]byte{data, names, data, names}, errEndlessListing},
		{[][]byte{data, packet(typeData, emptyDataLength)}, errEmptyPacket},
	} {
		g := &guard{answers: bytes.NewReader(bytes.Join(test.packets, nil))}
		g.listed.Store(maxListingBytes - 150)

		if _, err := io.ReadAll(g); !errors.Is(err, test.want) {
			t.Errorf("got %v, want %v", err, test.want)
		}
	}
}

func FuzzGuard(f *testing.F) {
	f.Add(append(packet(typeName, 20), packet(typeData, 10)...))
	f.Add(packet(typeData, emptyDataLength))
	f.Add([]byte{0xff, 0xff, 0xff, 0xff, typeName})

	f.Fuzz(func(t *testing.T, stream []byte) {
		passed, err := io.ReadAll(&guard{answers: bytes.NewReader(stream)})
		_, slowErr := io.ReadAll(&guard{answers: iotest.OneByteReader(bytes.NewReader(stream))})

		if !errors.Is(err, slowErr) || (err == nil && !bytes.Equal(passed, stream)) {
			t.Fatalf("at once: %v; a byte at a time: %v", err, slowErr)
		}
	})
}
