package rclone

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/testing/storetest"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

var content = []byte("content")

func local(t *testing.T) Config {
	return Config{Remote: strings.TrimPrefix(testenv.RcloneURL(t), "rclone:")}
}

// bucket is a remote of the user's configuration, on the local Swift.
func bucket(t *testing.T) Config {
	testenv.Tool(t, "rclone")
	container := strings.TrimPrefix(testenv.SwiftURL(t), "swift://")

	file := filepath.Join(t.TempDir(), "rclone.conf")
	text := fmt.Sprintf("[cloud]\ntype = swift\nauth = %s\nuser = %s\nkey = %s\n",
		os.Getenv("ST_AUTH"), os.Getenv("ST_USER"), os.Getenv("ST_KEY"))
	storetest.Must(t, os.WriteFile(file, []byte(text), 0o600))

	// Swift can answer rclone's HEAD with a body, which fails the connection's next
	// request. That is for the retrying wrapper to bear, and this store is bare.
	env := []string{"RCLONE_CONFIG=" + file, "RCLONE_DISABLE_HTTP_KEEP_ALIVES=true"}

	return Config{Remote: "cloud:" + container + "/a prefix", Env: env}
}

func open(t *testing.T, config Config) cloudio.Store { return storetest.Open(t, New, config) }

func filled(t *testing.T, config Config) cloudio.Store {
	store := storetest.Created(t, open(t, config))
	storetest.Must(t, store.Put(t.Context(), "object", content))

	return store
}

func TestConformanceOnADirectory(t *testing.T) {
	storetest.Run(t, func(t *testing.T) cloudio.Store { return open(t, local(t)) })
}

func TestConformanceOnABucket(t *testing.T) {
	storetest.Run(t, func(t *testing.T) cloudio.Store { return open(t, bucket(t)) })
}

func TestRestartsAndLeavesNothing(t *testing.T) {
	config, spy, scratch := local(t), storetest.SpyOn(t, "rclone"), t.TempDir()
	t.Setenv("TMPDIR", scratch)
	store := filled(t, config)

	storetest.Must(t, syscall.Kill(spy.Latest(t), syscall.SIGKILL))
	testenv.Eventually(t, "a new rclone", func() bool {
		err := storetest.GetError(t.Context(), store, "object")
		if err != nil {
			storetest.WantKind(t, err, cloudio.ErrUnreachable)
		}

		return err == nil
	})

	storetest.Must(t, store.Close())
	if err := syscall.Kill(spy.Latest(t), 0); !errors.Is(err, syscall.ESRCH) {
		t.Errorf("rclone outlived Close: %v", err)
	}
	if left, _ := os.ReadDir(scratch); len(left) != 0 {
		t.Errorf("temporary files are left: %v", left)
	}
}

func TestWantsItsPasswordWhateverTheEnvironment(t *testing.T) {
	config := local(t)
	config.Env = []string{"RCLONE_RC_NO_AUTH=true", "RCLONE_RC_USER=", "RCLONE_DRY_RUN=true"}

	s := filled(t, config).(*store)
	storetest.WantObject(t, s, "object", content)

	response, err := http.Get("http://" + s.child.address + "/[" + config.Remote + "]/object")
	storetest.Must(t, err)
	defer response.Body.Close()

	if response.StatusCode != http.StatusUnauthorized {
		t.Errorf("got %s without the password", response.Status)
	}
}

func TestUnknownRemoteIsNotMissing(t *testing.T) {
	config := local(t)
	config.Remote, config.Env = "unknown:path", []string{"RCLONE_CONFIG=" + filepath.Join(t.TempDir(), "none")}

	storetest.WantAllFail(t, t.Context(), open(t, config), cloudio.ErrDenied)
}

func TestWithoutRclone(t *testing.T) {
	t.Setenv("PATH", t.TempDir())

	storetest.WantAllFail(t, t.Context(), open(t, Config{Remote: "any:path"}), cloudio.ErrDenied)
}

func FuzzDecodeList(f *testing.F) {
	f.Add([]byte(`{"list": [{"Path": "d/a", "Size": 1}, {"Path": "d/../b"}, {"Path": "e"}]}`))
	f.Add([]byte(`{"list": [{"Path": "d/a", "Size": 1}`))
	f.Add([]byte(`{"error": []}`))

	f.Fuzz(func(t *testing.T, document []byte) {
		err := decodeList(json.NewDecoder(bytes.NewReader(document)), "d/", func(object cloudio.Object) bool {
			if !cloudio.ValidName(object.Name) || !strings.HasPrefix(object.Name, "d/") || object.Size < 0 {
				t.Fatalf("accepted %+v", object)
			}

			return true
		})

		if err == nil && !bytes.Contains(document, []byte("]")) {
			t.Fatal("accepted a listing without an end")
		}
	})
}

func TestOnlyASilentUploadIsGivenUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		err := watch(t.Context(), func() int64 { return int64(min(time.Since(start), time.Hour) / time.Minute) })

		if took := time.Since(start).Round(time.Minute); !errors.Is(err, errNoProgress) || took != time.Hour+commandTimeout {
			t.Errorf("%v after %v", err, took)
		}
	})
}

func TestRcloneGetsTheKeysThatItsRemoteAsksFor(t *testing.T) {
	testenv.Tool(t, "rclone")

	file := filepath.Join(t.TempDir(), "rclone.conf")
	storetest.Must(t, os.WriteFile(file, []byte("[s3]\ntype = s3\nenv_auth = true\n[on]\ntype = alias\nremote = s3:b\n[disk]\ntype = local\n"), 0o600))
	t.Setenv("AWS_SECRET_ACCESS_KEY", "secret")
	t.Setenv("ST_KEY", "secret")

	for remote, want := range map[string]bool{"s3:b": true, "on:x": true, "disk:/x": false} {
		env := environmentFor(Config{Remote: remote, Env: []string{"RCLONE_CONFIG=" + file}})
		if slices.Contains(env, "AWS_SECRET_ACCESS_KEY=secret") != want || slices.Contains(env, "ST_KEY=secret") {
			t.Errorf("%s gets the wrong keys", remote)
		}
	}
}
