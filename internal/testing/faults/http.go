package faults

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/minio/minio-go/v7/pkg/signer"
)

// HTTPFault answers a request at a Proxy, and may call on the real server.
type HTTPFault func(w http.ResponseWriter, r *http.Request, server http.Handler)

// Down drops the connection without an answer.
func Down() HTTPFault {
	return func(http.ResponseWriter, *http.Request, http.Handler) { panic(http.ErrAbortHandler) }
}

// Status answers with a bare status, such as 503, 498 or 403.
func Status(code int) HTTPFault {
	return func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { w.WriteHeader(code) }
}

// Page answers with a web page, as a load balancer or a captive portal does.
func Page(code int) HTTPFault {
	return func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		w.Header().Set("Content-Type", "text/html")
		w.Header().Set("Etag", `"page"`)
		w.WriteHeader(code)
		fmt.Fprint(w, "<html><body><h1>We will be back soon</h1></body></html>")
	}
}

// Redirect sends the client to the same path at base.
func Redirect(base string) HTTPFault {
	return func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		http.Redirect(w, r, base+r.URL.RequestURI(), http.StatusTemporaryRedirect)
	}
}

// Stall takes the request and never answers.
func Stall() HTTPFault {
	return func(_ http.ResponseWriter, r *http.Request, _ http.Handler) {
		_, _ = io.Copy(io.Discard, r.Body) // or the client's leaving goes unnoticed
		<-r.Context().Done()
	}
}

// StallBody sends half of the real answer's body, and then nothing.
func StallBody() HTTPFault {
	return func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if sendHalf(w, record(r, server)) {
			<-r.Context().Done()
		}
	}
}

// TruncateBody sends half of the real answer's body, and drops the connection.
func TruncateBody() HTTPFault {
	return func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if sendHalf(w, record(r, server)) {
			panic(http.ErrAbortHandler)
		}
	}
}

// ShortenBody sends half of the real answer's body as if that were all of it.
func ShortenBody() HTTPFault {
	return func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		answer := record(r, server)
		answer.Header().Del("Content-Length")
		sendHalf(w, answer)
	}
}

// ReplaceRange asks the server for another range than the client did. If that
// is empty, a ranged read gets a 200 with the whole object.
func ReplaceRange(span string) HTTPFault {
	return func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		r = r.Clone(r.Context())

		r.Header.Del("Range")
		if span != "" {
			r.Header.Set("Range", span)
		}

		if strings.HasPrefix(r.Header.Get("Authorization"), "AWS4") {
			r = signer.SignV4(*r, os.Getenv("AWS_ACCESS_KEY_ID"), os.Getenv("AWS_SECRET_ACCESS_KEY"), "", os.Getenv("AWS_REGION"))
		}
		server.ServeHTTP(w, r)
	}
}

// DamageUpload flips a bit of each request's body.
func DamageUpload() HTTPFault {
	return func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		body, err := io.ReadAll(r.Body)
		if err != nil {
			panic(http.ErrAbortHandler)
		}
		if len(body) > 0 {
			body[len(body)/2] ^= 1
		}

		r = r.Clone(r.Context())
		r.Body = io.NopCloser(bytes.NewReader(body))
		server.ServeHTTP(w, r)
	}
}

// StaleCache repeats its first answer to each GET. So listings are late, and
// objects that were replaced or deleted are replayed.
func StaleCache() HTTPFault {
	var answers sync.Map

	return OnMethod(http.MethodGet, func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		first, _ := answers.LoadOrStore(r.URL.RequestURI()+" "+r.Header.Get("Range"), record(r, server))
		answer := first.(*httptest.ResponseRecorder)

		send(w, answer, answer.Body.Len())
	})
}

// OnMethod applies a fault to the requests of one method.
func OnMethod(method string, fault HTTPFault) HTTPFault {
	return when(func(r *http.Request) bool { return r.Method == method }, fault)
}

// Times applies a fault to the first n requests.
func Times(n int, fault HTTPFault) HTTPFault {
	var requests atomic.Int64

	return when(func(*http.Request) bool { return requests.Add(1) <= int64(n) }, fault)
}

func when(applies func(*http.Request) bool, fault HTTPFault) HTTPFault {
	return func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if applies(r) {
			fault(w, r, server)
		} else {
			server.ServeHTTP(w, r)
		}
	}
}

func record(r *http.Request, server http.Handler) *httptest.ResponseRecorder {
	r = r.Clone(r.Context())
	r.Header.Del("Expect") // a recorder would take the 100 for the answer

	answer := httptest.NewRecorder()
	server.ServeHTTP(answer, r)

	return answer
}

// sendHalf reports whether it held anything back.
func sendHalf(w http.ResponseWriter, answer *httptest.ResponseRecorder) bool {
	send(w, answer, answer.Body.Len()/2)

	return answer.Body.Len() > 0
}

func send(w http.ResponseWriter, answer *httptest.ResponseRecorder, length int) {
	maps.Copy(w.Header(), answer.Header())
	w.WriteHeader(answer.Code)

	// If the client has gone, there is nobody to tell.
	_, _ = w.Write(answer.Body.Bytes()[:length])
	_ = http.NewResponseController(w).Flush()
}
