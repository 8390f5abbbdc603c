package swift

import (
	"context"
	"encoding/pem"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	ncw "github.com/ncw/swift/v2"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/cloudio/internal/web"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/storetest"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

func local(t *testing.T) Config {
	return Config{
		Container: strings.TrimPrefix(testenv.SwiftURL(t), "swift://"),
		Login:     Login{URL: os.Getenv("ST_AUTH"), User: os.Getenv("ST_USER"), Password: os.Getenv("ST_KEY")},
	}
}

func proxied(t *testing.T) (Config, *faults.Proxy) {
	config := local(t)
	proxy := faults.NewProxy(t, config.Login.URL)
	config.Login.URL = proxy.URL + "/auth/v1.0"

	return config, proxy
}

func open(t *testing.T, config Config) cloudio.Store { return storetest.Open(t, New, config) }

func TestConformance(t *testing.T) {
	storetest.Run(t, func(t *testing.T) cloudio.Store { return open(t, local(t)) })
}

func TestMisbehaviour(t *testing.T) {
	storetest.RunHTTP(t, func(t *testing.T) storetest.Proxied {
		config, proxy := proxied(t)

		return storetest.Proxied{Proxy: proxy, Open: func(stall time.Duration) cloudio.Store {
			config.StallTimeout = stall

			return open(t, config)
		}}
	})
}

func TestExpiredTokenIsRenewedOnce(t *testing.T) {
	config, proxy := proxied(t)
	store := storetest.Created(t, open(t, config))
	data := testenv.Bytes(testenv.Seed(t), 3<<20)

	proxy.ExpireTokens()
	storetest.Must(t, store.Put(t.Context(), "object", data))

	proxy.ExpireTokens()
	var readers sync.WaitGroup
	for i := range 16 {
		readers.Go(func() { storetest.WantRange(t, store, "object", data, i, 100) })
	}
	readers.Wait()

	if logins := proxy.Logins(); logins != 3 {
		t.Errorf("got %d logins, want the first and one for each expiry", logins)
	}
}

func TestExpiryBehindABrokenUpload(t *testing.T) {
	config, proxy := proxied(t)
	store := storetest.Created(t, open(t, config))

	for _, fault := range []faults.HTTPFault{faults.Down(), faults.Page(http.StatusBadGateway)} {
		proxy.ExpireTokens()
		proxy.Inject(faults.Times(1, fault))

		storetest.Must(t, store.Put(t.Context(), "object", []byte("content")))
	}
}

func TestWrongKeyIsTriedOnceAndNotShown(t *testing.T) {
	config, proxy := proxied(t)
	config.Login.Password = "not-the-key"
	store := open(t, config)

	err := store.Create(t.Context())
	if storetest.WantKind(t, err, cloudio.ErrDenied); strings.Contains(err.Error(), config.Login.Password) {
		t.Errorf("the key is in the error: %v", err)
	}

	before := proxy.Requests()
	storetest.WantAllFail(t, t.Context(), store, cloudio.ErrDenied)

	if proxy.Requests() != before {
		t.Error("the refused key was presented again at once")
	}
}

func TestUserWithoutRightsIsDenied(t *testing.T) {
	config := local(t)
	storetest.Created(t, open(t, config))

	config.Login.User, config.Login.Password = "test:guest", "visiting"
	storetest.WantAllFail(t, t.Context(), open(t, config), cloudio.ErrDenied)
}

func TestShortPagesDoNotEndAListing(t *testing.T) {
	config, proxy := proxied(t)
	store := storetest.Created(t, open(t, config))

	want := storetest.Sizes{"a": 0, "b": 0, "c": 0, "d": 0, "e": 0}
	for name := range want {
		storetest.Must(t, store.Put(t.Context(), name, nil))
	}

	proxy.Inject(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		r.URL.RawQuery = strings.Replace(r.URL.RawQuery, "limit="+strconv.Itoa(pageSize), "limit=2", 1)
		server.ServeHTTP(w, r)
	})
	storetest.WantListing(t, store, "", want)

	// A server that ignores the marker would be listed for ever.
	proxy.Inject(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		r.URL.RawQuery = "format=json"
		server.ServeHTTP(w, r)
	})
	storetest.WantKind(t, storetest.ListError(t.Context(), store), cloudio.ErrUnreachable)
}

func TestHTTPS(t *testing.T) {
	config, proxy := proxied(t)

	secure := httptest.NewTLSServer(proxy)
	defer secure.Close()
	config.Login.URL = secure.URL + "/auth/v1.0"

	err := open(t, config).Create(t.Context())
	if storetest.WantKind(t, err, cloudio.ErrUnreachable); proxy.Requests() != 0 {
		t.Error("the key went to a server with an unknown certificate")
	}

	config.CAFile = filepath.Join(t.TempDir(), "ca.pem")
	certificate := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: secure.Certificate().Raw})
	storetest.Must(t, os.WriteFile(config.CAFile, certificate, 0o600))

	// Now the login passes, but names a storage URL without TLS.
	err = open(t, config).Create(t.Context())
	if storetest.WantKind(t, err, cloudio.ErrDenied); proxy.Logins() != 1 || proxy.Requests() != 1 {
		t.Errorf("got %d requests and error %v, want the login alone", proxy.Requests(), err)
	}
}

func FuzzParsePage(f *testing.F) {
	f.Add([]byte(`[{"name":"p/a","bytes":1},{"name":"p/b","bytes":0}]`))
	f.Add([]byte(`[{"name":"p/b"},{"name":"p/a"}]`))
	f.Add([]byte(`[{"name":"q","bytes":-1}]`))
	f.Add([]byte(`<html>`))

	f.Fuzz(func(t *testing.T, document []byte) {
		guard := &web.Guard{Check: check, Send: func(*http.Request) (*http.Response, error) {
			answer := httptest.NewRecorder()
			answer.Header().Set("X-Trans-Id", "tx")
			answer.Body.Write(document)

			return answer.Result(), nil
		}}
		connection := &ncw.Connection{StorageUrl: "http://127.0.0.1", AuthToken: "token", Transport: guard}

		var page []ncw.Object
		if guard.Run(t.Context(), func(ctx context.Context) (err error) {
			page, err = connection.Objects(ctx, "container", nil)

			return err
		}) != nil {
			return
		}

		listing := web.Listing{Dir: "p/", Visit: func(cloudio.Object) error { return nil }}
		for _, object := range page {
			if listing.Add(object.Name, object.Bytes, false) != nil {
				return
			}
			if object.Bytes < 0 || !strings.HasPrefix(object.Name, "p/") {
				t.Fatalf("accepted %+v", object)
			}
		}
	})
}

func TestALoginKnowsItsRegionsUnlessOneIsChosen(t *testing.T) {
	answer := []byte(`{"token": {"catalog": [{"type": "compute", "endpoints": [{"region": "C", "interface": "public"}]}, {"type": "object-store", "endpoints":
		[{"region": "A", "interface": "public"}, {"region": "I", "interface": "internal"}, {"region": "B", "interface": "public"}]}]}}`)

	if got := (Login{Keystone: &Keystone{}}).regionsIn(answer); !slices.Equal(got, []string{"A", "B"}) {
		t.Errorf("got %q", got)
	}
	if got := (Login{Keystone: &Keystone{Region: "B"}}).regionsIn(answer); got != nil {
		t.Errorf("got %q", got)
	}
}
