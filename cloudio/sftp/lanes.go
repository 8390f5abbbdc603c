package sftp

import "context"

// lane is one of a Store's connections. ssh keeps megabytes in flight, behind which a small
// request would wait for minutes on a slow line.
type lane int

const (
	brief lane = iota
	uploads
	downloads
	lanes
)

const maxBriefSize = 64 << 10

func laneFor(size int, bulk lane) lane {
	if size <= maxBriefSize {
		return brief
	}
	return bulk
}

// choose returns the wanted lane's link, or the first one while that is the better bet.
func (s *store) choose(ctx context.Context, wanted lane) (*link, error) {
	first, err := s.connect(ctx, brief)
	if err != nil || wanted == brief {
		return first, err
	}

	// A login that is refused is then tried only once.
	if err := first.await(ctx); err != nil {
		return nil, err
	}

	own, err := s.connect(ctx, wanted)
	switch {
	case err != nil:
		return nil, err
	case wanted == downloads && !own.isReady(): // a reader does not wait for a login
		return first, nil
	case own.await(ctx) == nil:
		return own, nil
	default:
		return first, nil
	}
}

func (s *store) connect(ctx context.Context, wanted lane) (_ *link, err error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}

	s.mu.Lock()
	defer s.mu.Unlock()

	if s.closed {
		return nil, errClosed
	}

	if wanted != brief {
		l := s.links[wanted]
		if s.single = s.single || (l != nil && l.spent() && !l.isReady()); s.single && s.links[brief] != nil {
			return s.links[brief], nil
		}
	}
	if l := s.links[wanted]; l != nil && !l.spent() {
		return l, nil
	}

	if wanted == brief {
		s.renewLanes()
	}
	s.links[wanted], err = dial(s.config)
	return s.links[wanted], err
}

// renewLanes forgets the logins that failed, since the whole server may have been away.
func (s *store) renewLanes() {
	s.single = false
	for i, l := range s.links {
		if l != nil && l.spent() {
			s.links[i] = nil
		}
	}
}
