package dial

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/cloudio/dir"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/storetest"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

type table = map[string]string

func open(t *testing.T, url string, credentials table) *Connection {
	t.Helper()

	connection, err := Open(url, Options{Credentials: credentials})
	storetest.Must(t, err)
	t.Cleanup(func() { connection.Close() })

	return connection
}

func wantWorking(t *testing.T, url string, credentials table) {
	t.Helper()
	storetest.Must(t, Try(t.Context(), storetest.Created(t, open(t, url, credentials)), true))
}

func wantDenied(t *testing.T, url string, credentials table, advice string) {
	t.Helper()

	err := open(t, url, credentials).Create(t.Context())
	if !errors.Is(err, cloudio.ErrDenied) || !strings.Contains(err.Error(), advice) {
		t.Errorf("got error %v, want a denial with %q in it", err, advice)
	}
}

func writeFile(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "file")
	storetest.Must(t, os.WriteFile(path, []byte(text), 0o600))

	return path
}

func TestPrefixesKeepServersApart(t *testing.T) {
	for name, place := range map[string]func(testing.TB) string{
		"directory": func(t testing.TB) string { return t.TempDir() },
		"swift":     testenv.SwiftURL, "s3": testenv.S3URL, "sftp": testenv.SFTPURL, "rclone": testenv.RcloneURL,
	} {
		t.Run(name, func(t *testing.T) {
			base, query, _ := strings.Cut(place(t), "?")
			under := func(prefix string) cloudio.Store {
				return storetest.Created(t, open(t, strings.TrimSuffix(base+prefix+"?"+query, "?"), nil))
			}
			first, second := under("/Å b+c/1"), under("/Å b+c/12")

			storetest.Must(t, first.Put(t.Context(), "d/object", []byte("one")))
			storetest.Must(t, Try(t.Context(), second, true))

			storetest.WantObject(t, first, "d/object", []byte("one"))
			storetest.WantListing(t, first, "", storetest.Sizes{"d/object": 3})
			storetest.WantListing(t, second, "", nil)
		})
	}
}

func TestOpenIsSilentAndRetriesAreMetered(t *testing.T) {
	for _, place := range []func(testing.TB) (string, *faults.Proxy){faults.SwiftURL, faults.S3URL} {
		url, proxy := place(t)

		var meter cloudio.Meter
		connection, err := Open(url, Options{Meter: &meter})
		storetest.Must(t, err)

		if proxy.Connections() != 0 {
			t.Error("Open contacted the server")
		}

		proxy.Inject(faults.Times(1, faults.Status(http.StatusServiceUnavailable)))
		storetest.Created(t, connection)

		if got := meter.Usage().Requests; got != 3 {
			t.Errorf("got %d requests, want the refused one, a look and the creation", got)
		}
	}
}

func TestEachServerHasItsOwnCredentials(t *testing.T) {
	swift, s3 := testenv.SwiftURL(t)+"?env=OVH_", testenv.S3URL(t)+"&env=OVH_"

	// The plain variables are set, and are another provider's.
	wantDenied(t, swift, nil, "OVH_ST_AUTH")
	wantDenied(t, s3, nil, "OVH_AWS_ACCESS_KEY_ID")

	for _, name := range []string{"ST_AUTH", "ST_USER", "ST_KEY", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"} {
		t.Setenv("OVH_"+name, os.Getenv(name))
	}
	wantWorking(t, swift, nil)
	wantWorking(t, s3, nil)

	wantDenied(t, swift, table{"ST_KEY": "wrong"}, "refused the login")
	wantDenied(t, s3, table{"AWS_SECRET_ACCESS_KEY": "wrong"}, "SignatureDoesNotMatch")
}

func TestConfiguredKeyGetsNoTokenFromTheEnvironment(t *testing.T) {
	url, proxy := faults.S3URL(t)
	t.Setenv("AWS_SESSION_TOKEN", "of another provider")

	proxy.Inject(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if r.Header.Get("X-Amz-Security-Token") != "" {
			t.Error("the token was sent")
		}
		server.ServeHTTP(w, r)
	})
	wantWorking(t, url, table{"AWS_SECRET_ACCESS_KEY": os.Getenv("AWS_SECRET_ACCESS_KEY")})
}

func TestProfile(t *testing.T) {
	url := testenv.S3URL(t)

	t.Setenv("AWS_SHARED_CREDENTIALS_FILE", writeFile(t, fmt.Sprintf("[empty]\n[good]\naws_access_key_id = %s\naws_secret_access_key = %s\n",
		os.Getenv("AWS_ACCESS_KEY_ID"), os.Getenv("AWS_SECRET_ACCESS_KEY"))))

	wantWorking(t, url+"&profile=good", nil)
	wantDenied(t, url+"&profile=empty", nil, "lack an access key")
	wantDenied(t, url+"&profile=absent", nil, "absent")
}

func TestRcloneVariables(t *testing.T) {
	path := strings.TrimPrefix(testenv.RcloneURL(t), "rclone::local:")

	wantWorking(t, "rclone:first:"+path, table{"RCLONE_CONFIG_FIRST_TYPE": "local"})

	t.Setenv("B_RCLONE_CONFIG_SECOND_TYPE", "local")
	wantWorking(t, "rclone:second:"+path+"?env=B_", nil)
}

func TestSFTPWithinTheHome(t *testing.T) {
	server, path, _ := strings.Cut(strings.TrimPrefix(testenv.SFTPURL(t), "sftp://"), "/")

	// The home must stay untouched, so a listing has to show where ~ leads.
	home := open(t, "sftp://"+server+"/~", nil)
	storetest.Must(t, home.List(t.Context(), "fmsrfs-no-such-directory/", func(cloudio.Object) error { return nil }))

	below := open(t, "sftp://"+server+"/~/"+filepath.Dir(path), nil)
	storetest.WantKind(t, storetest.ListError(t.Context(), below), cloudio.ErrMissing)
}

func TestTryNamesTheStep(t *testing.T) {
	store := faults.Wrap(dir.New(t.TempDir()))
	down, denied := faults.Fail(faults.ErrInjected), faults.Fail(cloudio.ErrDenied)

	otherBytes := func(_ context.Context, _ faults.Op, name string) error {
		store.Replay(faults.Snapshot{name: make([]byte, trialSize)})

		return nil
	}

	for _, test := range []struct {
		op       faults.Op
		hook     faults.Hook
		step     string
		noDelete bool
	}{
		{faults.Put, denied, "write", false},
		{faults.Get, down, "ranged read", false},
		{faults.Get, otherBytes, "other bytes", false},
		{faults.List, denied, "listing", false},
		{faults.Delete, down, "delete", false},
		{faults.Delete, denied, "delete", true},
	} {
		storetest.Must(t, store.RollBack(t.Context(), "", nil))
		store.Before(faults.Only(test.op, "", test.hook))

		err := Try(t.Context(), store, false)
		if err == nil || !strings.Contains(err.Error(), test.step) || errors.Is(err, ErrNoDelete) != test.noDelete {
			t.Errorf("%s: got error %v", test.step, err)
		}

		if store.Heal(); test.op != faults.Delete {
			storetest.WantListing(t, store, "", nil)
		}
	}
}

func TestCephConforms(t *testing.T) {
	t.Run("S3", func(t *testing.T) {
		storetest.Run(t, func(t *testing.T) cloudio.Store { return open(t, testenv.CephURL(t), nil) })
	})

	// This API passes over If-None-Match without a word, so it is a Store without PutNew.
	t.Run("Swift", func(t *testing.T) {
		storetest.Run(t, func(t *testing.T) cloudio.Store {
			return struct{ cloudio.Store }{open(t, testenv.CephSwiftURL(t), nil)}
		})
	})
}

func TestTryWaitsForAListingButNotForEver(t *testing.T) {
	for lag, want := range map[time.Duration]error{listingPatience / 2: nil, time.Hour: ErrUnlisted} {
		synctest.Test(t, func(t *testing.T) {
			store := faults.Wrap(dir.New(t.TempDir()))
			storetest.Must(t, store.FreezeListings(t.Context()))
			defer time.AfterFunc(lag, store.Heal).Stop()

			if err := Try(t.Context(), store, true); !errors.Is(err, want) {
				t.Errorf("with a lag of %v: %v", lag, err)
			}
		})
	}
}
