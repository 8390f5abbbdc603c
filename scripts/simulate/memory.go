package main

import (
	"context"
	"sync"

	"github.com/fmsrfs/fmsrfs/cloudio"
)

// memoryStore is a server that keeps only the latest shard that it was given.
type memoryStore struct {
	mu    sync.RWMutex // guards the rest
	name  string
	shard []byte
}

func (s *memoryStore) Put(_ context.Context, name string, data []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()

	s.name, s.shard = name, append(s.shard[:0], data...)

	return nil
}

func (s *memoryStore) Get(_ context.Context, name string, offset int64, buf []byte) (int, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()

	if name != s.name {
		return 0, cloudio.ErrMissing
	}

	return copy(buf, s.shard[min(offset, int64(len(s.shard))):]), nil
}

func (s *memoryStore) alter(change func(shard []byte)) {
	s.mu.Lock()
	defer s.mu.Unlock()

	change(s.shard)
}

// A segment's own operations need none of the following.

func (*memoryStore) Create(context.Context) error         { return cloudio.ErrDenied }
func (*memoryStore) Delete(context.Context, string) error { return cloudio.ErrDenied }
func (*memoryStore) Close() error                         { return nil }

func (*memoryStore) List(context.Context, string, func(cloudio.Object) error) error {
	return cloudio.ErrDenied
}
