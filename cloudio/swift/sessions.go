package swift

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
)

// A refused login stands for this long. Keystone locks an account that keeps
// presenting a wrong password.
const refusalLife = 10 * time.Second

// sessions shares one login among all requests.
type sessions struct {
	login     Login
	transport http.RoundTripper

	// A login outlives the request that began it, but not the Store.
	life context.Context
	stop context.CancelFunc

	mu     sync.Mutex // guards latest
	latest *attempt
}

// attempt is one login. Its other fields are set before done is closed.
type attempt struct {
	done    chan struct{}
	session *session
	err     error
	ended   time.Time
}

func newSessions(login Login, transport http.RoundTripper) *sessions {
	life, stop := context.WithCancel(context.Background())

	return &sessions{login: login, transport: transport, life: life, stop: stop}
}

// get returns a session other than the expired one, which may be nil.
func (s *sessions) get(ctx context.Context, expired *session) (*session, error) {
	s.mu.Lock()
	if s.latest == nil || s.latest.spent(expired) {
		s.latest = s.begin()
	}
	latest := s.latest
	s.mu.Unlock()

	select {
	case <-latest.done:
		return latest.session, latest.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (s *sessions) begin() *attempt {
	a := &attempt{done: make(chan struct{})}

	go func() {
		defer close(a.done)

		a.session, a.err = s.login.perform(s.life, s.transport)
		a.ended = time.Now()
	}()

	return a
}

func (a *attempt) spent(expired *session) bool {
	select {
	case <-a.done:
	default:
		return false
	}

	if errors.Is(a.err, cloudio.ErrDenied) {
		return time.Since(a.ended) > refusalLife
	}

	return a.err != nil || a.session == expired
}
