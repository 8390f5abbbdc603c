package agent

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"strconv"
	"sync"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/versioned"
)

const (
	// listLimit is generous since a client works on each entry as it arrives.
	listLimit = 10 * time.Minute
	// compareSize is how much of an existing object is read at once.
	compareSize = 4 << 20
)

// nameLocks lets one request at a time decide that a name is new.
type nameLocks [64]sync.Mutex

func (l *nameLocks) of(name string) *sync.Mutex {
	return &l[crc32.ChecksumIEEE([]byte(name))%uint32(len(l))]
}

func (h *handler) create(e *exchange) error {
	return h.store.Create(e.ctx)
}

func (h *handler) put(e *exchange) error {
	name, size := e.request.PathValue("name"), int(min(e.request.ContentLength, maxObject+1))
	if err := cloudio.CheckName(name); err != nil {
		return err
	}

	if !within(size, 0, maxObject) {
		return denied("an object needs a length of at most %d bytes", maxObject)
	}

	data, err := e.buffer(size)
	if err != nil {
		return err
	}

	if err := e.receive(data); err != nil {
		return err
	}

	if h.appendOnly || e.request.Header.Get("If-None-Match") == "*" {
		// The lock must outlast the store's work, even if the client goes away.
		return h.putOnce(context.WithoutCancel(e.ctx), name, data)
	}

	return h.store.Put(e.ctx, name, data)
}

// putOnce accepts an existing name only with the same content, as in a retry.
func (h *handler) putOnce(ctx context.Context, name string, data []byte) error {
	lock := h.writing.of(name)

	lock.Lock()
	defer lock.Unlock()

	stored := make([]byte, min(len(data)+1, compareSize))

	for offset := 0; offset <= len(data); offset += len(stored) {
		n, err := h.store.Get(ctx, name, int64(offset), stored)

		switch {
		case offset == 0 && errors.Is(err, cloudio.ErrMissing):
			return cloudio.PutNew(ctx, h.store, name, data)
		case err != nil:
			return err
		case !bytes.Equal(stored[:n], data[offset:min(offset+len(stored), len(data))]):
			return h.taken(name)
		}
	}

	return nil
}

func (h *handler) taken(name string) error {
	if h.appendOnly {
		return fmt.Errorf("%w: the agent is append-only, and %s exists with other content", cloudio.ErrExists, name)
	}

	return fmt.Errorf("%w: %s has other content", cloudio.ErrExists, name)
}

func (h *handler) get(e *exchange) error {
	name, query := e.request.PathValue("name"), e.request.URL.Query()

	offset, offsetErr := strconv.ParseInt(query.Get("offset"), 10, 64)
	length, lengthErr := strconv.Atoi(query.Get("length"))

	if offsetErr != nil || lengthErr != nil || offset > maxOffset || !within(length, 0, maxGet) {
		return denied("a read needs an offset, and a length of at most %d bytes", maxGet)
	}

	if err := cloudio.CheckRange(name, offset); err != nil {
		return err
	}

	buf, err := e.buffer(length)
	if err != nil {
		return err
	}

	var n int
	if id := query.Get("version"); id != "" && h.dated != nil {
		n, err = h.dated.GetVersion(e.ctx, versioned.Version{Name: name, ID: id}, offset, buf)
	} else {
		n, err = h.store.Get(e.ctx, name, offset, buf)
	}
	if err != nil {
		return err
	}

	return e.answer(buf[:n])
}

func (h *handler) delete(e *exchange) error {
	name := e.request.PathValue("name")
	if err := cloudio.CheckName(name); err != nil {
		return err
	}

	if h.appendOnly {
		return denied("the agent is append-only; restart it without --append-only to reclaim space")
	}

	return h.store.Delete(e.ctx, name)
}

func (h *handler) list(e *exchange) error {
	dir := e.request.URL.Query().Get("dir")
	if err := cloudio.CheckDir(dir); err != nil {
		return err
	}

	line, err := e.buffer(maxLine)
	if err != nil {
		return err
	}

	err = h.store.List(e.ctx, dir, func(object cloudio.Object) error {
		return e.write(fmt.Appendf(line[:0], "%d %s\n", object.Size, object.Name), listLimit)
	})
	if err != nil {
		return err
	}

	return e.write([]byte(endOfList+"\n"), listLimit)
}
