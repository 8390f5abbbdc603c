package flow

import (
	"context"
	"crypto/tls"
	"net"
	"net/http/httptrace"
	"sync/atomic"
	"time"
)

const (
	ackInterval = time.Second
	// MinProgress is the least that counts as progress, or a trickle would last for ever.
	MinProgress = 1 << 10
)

// WatchAcks returns the context for an HTTP upload. Until stop, it calls taken whenever the
// other end has acknowledged more. The kernel takes megabytes at once, and on a slow line
// then blocks the sender for minutes, so what is written says little.
func WatchAcks(ctx context.Context, taken func()) (_ context.Context, stop func()) {
	var connection atomic.Pointer[net.Conn]
	trace := &httptrace.ClientTrace{GotConn: func(info httptrace.GotConnInfo) {
		if secure, ok := info.Conn.(*tls.Conn); ok {
			info.Conn = secure.NetConn()
		}
		connection.Store(&info.Conn)
	}}

	watching, stop := context.WithCancel(ctx)
	go func() {
		for last := uint64(0); Sleep(watching, ackInterval) == nil; {
			if conn := connection.Load(); conn != nil {
				if now := acknowledged(*conn); now < last || now >= last+MinProgress {
					last = now
					Alive(ctx)
					taken()
				}
			}
		}
	}()
	return httptrace.WithClientTrace(ctx, trace), stop
}
