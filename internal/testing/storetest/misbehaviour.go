package storetest

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

const (
	contentSize = 200_000
	shortStall  = 200 * time.Millisecond

	// More than the sockets' buffers hold.
	largeSize = 16 << 20
)

// Proxied is a new place on a real HTTP server, behind a Proxy.
type Proxied struct {
	Proxy *faults.Proxy

	// Open returns a new Store on it, without retries. Zero is the default time-out.
	Open func(stallTimeout time.Duration) cloudio.Store
}

// scene is a Proxied place that holds one object.
type scene struct {
	Proxied
	store   cloudio.Store
	content []byte
}

// RunHTTP checks that a Store over HTTP takes no misbehaviour of its server for
// success or for a missing object, and works again when that is over.
func RunHTTP(t *testing.T, place func(t *testing.T) Proxied) {
	for _, test := range []struct {
		name string
		run  func(scene, *testing.T)
	}{
		{"down from the start", scene.testDown},
		{"busy", scene.testBusy},
		{"web pages", scene.testPages},
		{"stalls", scene.testStalls},
		{"truncated bodies", scene.testTruncation},
		{"other ranges", scene.testOtherRanges},
		{"denied writes", scene.testDenied},
		{"damaged upload", scene.testDamagedUpload},
		{"redirects", scene.testRedirects},
		{"stale cache", scene.testStaleCache},
		{"kept connections", scene.testKeepAlive},
	} {
		t.Run(test.name, func(t *testing.T) {
			s := scene{Proxied: place(t), content: testenv.Bytes(testenv.Seed(t), contentSize)}
			s.store = Created(t, s.Open(0))
			Must(t, s.store.Put(t.Context(), object, s.content))

			test.run(s, t)

			s.Proxy.Heal()
			WantObject(t, s.store, object, s.content)
			WantListing(t, s.store, "", Sizes{object: contentSize})
		})
	}
}

func (s scene) testDown(t *testing.T) {
	s.Proxy.Inject(faults.Down())

	late := s.Open(0)
	defer late.Close()
	WantAllFail(t, t.Context(), late, cloudio.ErrUnreachable)

	s.Proxy.Heal()
	WantObject(t, late, object, s.content)
}

func (s scene) testBusy(t *testing.T) {
	const swiftRateLimit = 498

	for _, status := range []int{
		http.StatusServiceUnavailable, swiftRateLimit, http.StatusTooManyRequests, http.StatusInternalServerError,
	} {
		s.Proxy.Inject(faults.Status(status))
		WantAllFail(t, t.Context(), s.store, cloudio.ErrUnreachable)

		s.Proxy.Inject(faults.Times(1, faults.Status(status)))
		WantObject(t, cloudio.Retry(s.store), object, s.content)
	}
}

func (s scene) testPages(t *testing.T) {
	for _, status := range []int{http.StatusOK, http.StatusNotFound, http.StatusBadGateway} {
		s.Proxy.Inject(faults.Page(status))
		WantAllFail(t, t.Context(), s.store, cloudio.ErrUnreachable)

		late := s.Open(0)
		WantAllFail(t, t.Context(), late, cloudio.ErrUnreachable)
		Must(t, late.Close())
	}
}

func (s scene) testStalls(t *testing.T) {
	impatient := s.Open(shortStall)
	defer impatient.Close()

	wantStall := func(err error) {
		t.Helper()
		WantKind(t, err, cloudio.ErrUnreachable)

		if !strings.Contains(fmt.Sprint(err), "no progress") {
			t.Errorf("got error %v, want a stall", err)
		}
	}

	s.Proxy.Inject(faults.Stall())
	wantStall(GetError(t.Context(), impatient, object))

	s.Proxy.Inject(faults.StallBody())
	wantStall(GetError(t.Context(), impatient, object))
	wantStall(ListError(t.Context(), impatient))

	s.Proxy.Inject(faults.Stall())
	wantStall(impatient.Put(t.Context(), "never", s.content))

	// This one does not even read the upload.
	s.Proxy.Inject(func(http.ResponseWriter, *http.Request, http.Handler) { <-t.Context().Done() })
	wantStall(impatient.Put(t.Context(), "never", make([]byte, largeSize)))
}

func (s scene) testTruncation(t *testing.T) {
	for _, fault := range []faults.HTTPFault{faults.TruncateBody(), faults.ShortenBody()} {
		s.Proxy.Inject(fault)
		WantKind(t, GetError(t.Context(), s.store, object), cloudio.ErrUnreachable)
		WantKind(t, ListError(t.Context(), s.store), cloudio.ErrUnreachable)

		s.Proxy.Inject(faults.Times(1, fault))
		WantObject(t, cloudio.Retry(s.store), object, s.content)
	}
}

func (s scene) testOtherRanges(t *testing.T) {
	s.Proxy.Inject(faults.ReplaceRange(""))
	WantRange(t, s.store, object, s.content, 70_000, 1000)
	WantRange(t, s.store, object, s.content, contentSize-10, 1000)
	WantRange(t, s.store, object, s.content, contentSize+10, 1000)

	for _, span := range []string{"bytes=1-", "bytes=0-9"} {
		s.Proxy.Inject(faults.ReplaceRange(span))
		WantKind(t, GetError(t.Context(), s.store, object), cloudio.ErrUnreachable)
	}
}

func (s scene) testDenied(t *testing.T) {
	s.Proxy.Inject(faults.Status(http.StatusForbidden))
	before := s.Proxy.Requests()

	retrying := cloudio.Retry(s.store)
	WantKind(t, retrying.Put(t.Context(), "never", s.content[:10]), cloudio.ErrDenied)
	WantKind(t, retrying.Put(t.Context(), "never", make([]byte, largeSize)), cloudio.ErrDenied)
	WantKind(t, retrying.Delete(t.Context(), object), cloudio.ErrDenied)

	if requests := s.Proxy.Requests() - before; requests != 3 {
		t.Errorf("three denied calls made %d requests", requests)
	}
}

func (s scene) testDamagedUpload(t *testing.T) {
	s.Proxy.Inject(faults.DamageUpload())
	WantKind(t, s.store.Put(t.Context(), "never", s.content), cloudio.ErrUnreachable)
}

func (s scene) testRedirects(t *testing.T) {
	elsewhere := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		t.Errorf("%s %s followed the redirect", r.Method, r.URL)
	}))
	defer elsewhere.Close()

	s.Proxy.Inject(faults.Redirect(elsewhere.URL))
	WantAllFail(t, t.Context(), s.store, cloudio.ErrDenied)

	late := s.Open(0)
	defer late.Close()
	WantAllFail(t, t.Context(), late, cloudio.ErrDenied)
}

// A Store cannot see through this, but must not let it affect reads or writes of
// new names, which is what the layers above rely on.
func (s scene) testStaleCache(t *testing.T) {
	s.Proxy.Inject(faults.StaleCache())
	WantListing(t, s.store, "", Sizes{object: contentSize})

	Must(t, s.store.Put(t.Context(), "new", s.content))
	WantListing(t, s.store, "", Sizes{object: contentSize})
	WantObject(t, s.store, "new", s.content)

	Must(t, s.store.Delete(t.Context(), "new"))
	WantObject(t, s.store, "new", s.content)
}

func (s scene) testKeepAlive(t *testing.T) {
	for range 3 {
		// No request is answered until all are there, so each has a connection.
		var arrived, done sync.WaitGroup
		arrived.Add(parallel)

		s.Proxy.Inject(faults.Times(parallel, func(w http.ResponseWriter, r *http.Request, server http.Handler) {
			arrived.Done()
			arrived.Wait()
			server.ServeHTTP(w, r)
		}))

		for i := range parallel {
			done.Go(func() { WantRange(t, s.store, object, s.content, i, 1000) })
		}
		done.Wait()
	}

	// Some slack, for a request that starts just before a connection is free.
	if connections := s.Proxy.Connections(); connections > parallel*3/2 {
		t.Errorf("three rounds of %d requests opened %d connections", parallel, connections)
	}
}
