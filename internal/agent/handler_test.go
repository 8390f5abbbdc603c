package agent

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/cloudio/dir"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/storetest"
)

const (
	testToken  = "token"
	seedJSON   = `"seed":"AAAAAAAAAAAAAAAAAAAAAA=="`
	ticketJSON = `"ticket":"AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA="`
	goodSketch = `{"name":"a","chunks":[0],"spans":[[0,1]],` + seedJSON + `}`
)

func newRequest(method, target, body string) *http.Request {
	r := httptest.NewRequest(method, target, strings.NewReader(body))
	r.Header.Set("Authorization", bearer(testToken))

	return r
}

func TestBadRequestsNeverReachTheStore(t *testing.T) {
	store := faults.Wrap(dir.New(t.TempDir()))
	store.Before(func(_ context.Context, op faults.Op, name string) error {
		t.Errorf("the store was asked to %s %q", op, name)
		return faults.ErrInjected
	})

	h, err := NewHandler(Options{Store: store, Token: testToken})
	storetest.Must(t, err)

	huge, endless := newRequest("PUT", objectsPath+"a", ""), newRequest("PUT", objectsPath+"a", "")
	huge.ContentLength, endless.ContentLength = maxObject+1, -1

	sketch := func(from, to string) *http.Request {
		return newRequest("POST", sketchPath, strings.Replace(goodSketch, from, to, 1))
	}

	for i, r := range []*http.Request{
		huge, endless,
		newRequest("PUT", objectsPath+"%2e%2e%2fout", "x"),
		newRequest("DELETE", objectsPath+"%2fa", ""),
		newRequest("GET", objectsPath+"a%2f%2e%2e%2fb?offset=0&length=1", ""),
		newRequest("GET", objectsPath+"a?offset=-1&length=1", ""),
		newRequest("GET", fmt.Sprint(objectsPath, "a?offset=0&length=", maxGet+1), ""),
		newRequest("GET", listPath+"?dir=../", ""),
		newRequest("POST", redeemPath, ""),
		sketch(`"a"`, `"../a"`),
		sketch("[0]", "[-1]"),
		sketch("[0]", "[]"),
		sketch("[0,1]", "[0,0]"),
		sketch("[0,1]", "[0,30000],[0,30000]"),
		sketch("[0,1]", strings.Repeat("[0,1],", MaxSpans)+"[0,1]"),
		sketch("AAAA", ""),
		sketch("{", strings.Repeat(" ", maxRequest)+"{"),
		newRequest("POST", combinePath, `{"sources":[{`+ticketJSON+`,"chunks":1}],"rows":30000,"matrix":["AQ=="]}`),
		newRequest("POST", combinePath, `{"sources":[{`+ticketJSON+`,"chunks":2}],"rows":1,"matrix":["AQ=="]}`),
		newRequest("POST", combinePath, `{"sources":[{`+ticketJSON+`,"chunks":1}],"rows":1,"matrix":["AQ=="]}`),
	} {
		answer := httptest.NewRecorder()
		if h.ServeHTTP(answer, r); answer.Code != http.StatusForbidden {
			t.Errorf("request %d: got %d, %s", i, answer.Code, answer.Body)
		}
	}
}

// This tests the decision alone: nothing is dialled or looked up.
func TestPeerRules(t *testing.T) {
	for _, c := range []struct{ rules, allowed, refused []string }{
		{nil, []string{"127.0.0.1:1", "[::1]:1", "localhost:1"}, []string{"192.0.2.1:1", "peer.example:1", "localhost.example:1", "127.0.0.1"}},
		{
			[]string{"192.0.2.0/25", "peer.example:7", "2001:db8::1"},
			[]string{"192.0.2.9:1", "Peer.Example:7", "[2001:db8::1]:9"},
			[]string{"192.0.2.200:1", "peer.example:8", "127.0.0.1:7"},
		},
	} {
		rules, err := parsePeerRules(c.rules)
		storetest.Must(t, err)

		for _, address := range c.allowed {
			storetest.Must(t, rules.check(Endpoint{Address: address}))
		}

		for _, address := range c.refused {
			storetest.WantKind(t, rules.check(Endpoint{Address: address}), cloudio.ErrDenied)
		}
	}
}

func TestTicketsExpireAndAreFew(t *testing.T) {
	var (
		book   ticketBook
		ticket []byte
		err    error
	)

	now := time.Now()
	later := now.Add(ticketLife + time.Second)

	for range maxTickets {
		ticket, err = book.issue(Selection{}, now)
		storetest.Must(t, err)
	}

	if _, err = book.issue(Selection{}, now); err == nil {
		t.Error("the book has no limit")
	}

	_, err = book.spend(ticketHeader(ticket), later)
	storetest.WantKind(t, err, cloudio.ErrDenied)

	if _, err = book.issue(Selection{}, later); err != nil || len(book.open) != 1 {
		t.Errorf("%d tickets are open, and issuing gave %v", len(book.open), err)
	}
}

func TestAStrangeAnswerProvesNothing(t *testing.T) {
	for name, answer := range map[string]http.HandlerFunc{
		"a proxy's 404": http.NotFound,
		"a redirect":    func(w http.ResponseWriter, r *http.Request) { http.Redirect(w, r, "/", http.StatusFound) },
		"too much":      func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(make([]byte, 1<<20)) },
		"too little":    func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Content-Length", "9") },
		"no answer":     func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() },
		"a stalled body": func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Content-Length", "9")
			_ = http.NewResponseController(w).Flush()
			<-r.Context().Done()
		},
	} {
		t.Run(name, func(t *testing.T) {
			server := httptest.NewTLSServer(answer)
			defer server.Close()

			client := NewClient(Endpoint{server.Listener.Addr().String(), Pin(server.Certificate())}, testToken)
			client.stallLimit = 100 * time.Millisecond

			storetest.WantKind(t, storetest.GetError(t.Context(), client, "a"), cloudio.ErrUnreachable)
			storetest.WantKind(t, storetest.ListError(t.Context(), client), cloudio.ErrUnreachable)
		})
	}
}

func FuzzRequests(f *testing.F) {
	store := dir.New(f.TempDir())
	storetest.Must(f, store.Put(f.Context(), "a", make([]byte, integrity.SealedSize)))

	// Without any rule, no input can make the agent open a connection.
	h := &handler{store: store, memory: semaphore.NewWeighted(memoryBudget), writer: []byte(bearer(testToken))}

	f.Add(goodSketch)
	f.Add(`{"sources":[{` + ticketJSON + `,"chunks":1}],"rows":1,"matrix":["AQ=="]}`)

	f.Fuzz(func(t *testing.T, body string) {
		for _, operation := range []func(*exchange) error{h.sketch, h.offer, h.combine} {
			answer := httptest.NewRecorder()
			h.guard(writeAccess, operation)(answer, newRequest("POST", "/", body))

			if (answer.Code == http.StatusOK) != (answer.Header().Get(errorHeader) == "") || answer.Body.Len() > 4*maxMessage {
				t.Errorf("got %d with %d bytes", answer.Code, answer.Body.Len())
			}
		}
	})
}

func FuzzListing(f *testing.F) {
	f.Add("3 a/b\n0 a/c\nend\n")
	f.Add("3 a/../b\n")

	f.Fuzz(func(t *testing.T, body string) {
		err := readListing(strings.NewReader(body), "a/", func(object cloudio.Object) bool {
			if object.Size < 0 || !cloudio.ValidName(object.Name) || !strings.HasPrefix(object.Name, "a/") {
				t.Errorf("got %+v", object)
			}

			return true
		})
		if err == nil && !strings.Contains(body, endOfList) {
			t.Error("a listing without an end was accepted")
		}
	})
}
