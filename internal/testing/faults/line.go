package faults

import (
	"net"
	"sync"
	"testing"
	"time"
)

const (
	linePacket = 8 << 10
	// A connection may have this many packets on their way, which is more than any delay needs.
	lineWindow = 1024
)

// Line is a home's connection: all that is relayed through it shares one rate in each direction.
type Line struct {
	// Up and Down are in bytes a second, and Delay is each way.
	Up, Down int64
	Delay    time.Duration

	mu   sync.Mutex
	free [2]time.Time // when each direction can take the next packet
}

// Relay returns a loopback address that leads to upstream, which is HOST:PORT.
func (l *Line) Relay(t testing.TB, upstream string) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })

	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			go l.connect(near, upstream)
		}
	}()
	return listener.Addr().String()
}

func (l *Line) connect(near net.Conn, upstream string) {
	defer near.Close()

	far, err := net.Dial("tcp", upstream)
	if err != nil {
		return
	}
	defer far.Close()

	time.Sleep(2 * l.Delay) // TCP's handshake
	go l.carry(near, far, 0, l.Up)
	l.carry(far, near, 1, l.Down)
}

type packet struct {
	data    []byte
	arrives time.Time
}

func (l *Line) carry(from, to net.Conn, direction int, rate int64) {
	packets := make(chan packet, lineWindow)

	go func() {
		defer close(packets)

		for {
			data := make([]byte, linePacket)
			n, err := from.Read(data)
			if err != nil {
				return
			}

			sent := l.reserve(direction, time.Duration(n)*time.Second/time.Duration(rate))
			packets <- packet{data[:n], sent.Add(l.Delay)}
			time.Sleep(time.Until(sent) - time.Millisecond)
		}
	}()

	for p := range packets {
		time.Sleep(time.Until(p.arrives))
		if _, err := to.Write(p.data); err != nil {
			from.Close()
		}
	}
	to.Close()
}

func (l *Line) reserve(direction int, length time.Duration) (sent time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()

	if now := time.Now(); l.free[direction].Before(now) {
		l.free[direction] = now
	}
	l.free[direction] = l.free[direction].Add(length)
	return l.free[direction]
}
