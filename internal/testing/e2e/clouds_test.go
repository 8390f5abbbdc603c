//go:build linux

package e2e

import (
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

// wipe deletes every object of a server.
func wipe(t *testing.T, url string) {
	store, err := dial.Open(url, dial.Options{})
	must(t, err)

	var names []string
	must(t, store.List(t.Context(), "", func(o cloudio.Object) error { names = append(names, o.Name); return nil }))
	for _, name := range names {
		err = errors.Join(err, store.Delete(t.Context(), name))
	}
	must(t, errors.Join(err, store.Close()))
}

func TestTheMainJob(t *testing.T) {
	for name, makers := range map[string][]func(testing.TB) string{
		"on Swift":                   {testenv.SwiftURL, testenv.SwiftURL, testenv.SwiftURL, testenv.SwiftURL},
		"on Ceph":                    {testenv.CephURL, testenv.CephURL, testenv.CephSwiftURL, testenv.CephSwiftURL},
		"on four different backends": {testenv.SwiftURL, testenv.S3URL, testenv.SFTPURL, testenv.RcloneURL},
	} {
		t.Run(name, func(t *testing.T) {
			testenv.FUSE(t)
			var servers []string
			for _, url := range makers {
				servers = append(servers, url(t))
			}

			source := filepath.Join(t.TempDir(), "source")
			shell(t, "/", `cp -r "$(go env GOROOT)/src/encoding/xml" "$1"; chmod -R u+w "$1"; head -c 5000000 /dev/urandom >"$1/big.iso"`, source)

			u := newArchive(t, servers...)
			u.start()
			shell(t, u.mount, `cp -a "$1" .`, source)
			u.run(0, "sync")
			u.fsck(spotCheck)

			wipe(t, servers[1])
			if output := u.run(3, "fsck"); !strings.Contains(output, "fmsrfs repair --server 2") {
				t.Errorf("fsck said:\n%s", output)
			}
			u.run(0, "repair", "--server", "2")

			wipe(t, servers[2])
			wipe(t, servers[3])
			u.remount(3)
			wantSameTree(t, u.path("source"), source, withModTimes)

			u.fsck(spotCheck, 3, 4)
			u.run(0, "repair", "--server", "3", "--server", "4")
			u.run(0, "gc", "--keep", "0")
			u.fsck(fullCheck)
			u.stop(0)

			wipe(t, servers[0])
			wipe(t, servers[1])
			out := filepath.Join(t.TempDir(), "out")
			u.recovered(servers[3], servers[2]).run(0, "get", "source", out)
			wantSameTree(t, out, source, withModTimes)
		})
	}
}

func proxiedArchive(t *testing.T) (*user, []*faults.Proxy) {
	testenv.FUSE(t)
	servers, proxies := make([]string, 4), make([]*faults.Proxy, 4)
	for i := range servers {
		servers[i], proxies[i] = faults.SwiftURL(t)
	}
	return newArchive(t, servers...), proxies
}

func TestReadsGoAroundTwoMisbehavingClouds(t *testing.T) {
	u, proxies := proxiedArchive(t)
	source := filepath.Join(t.TempDir(), "f")
	want := randomFile(t, source, testenv.Seed(t), 2*mib)
	u.run(0, "put", source, "f")

	for name, fault := range map[string]faults.HTTPFault{
		"down": faults.Down(), "503": faults.Status(http.StatusServiceUnavailable), "498": faults.Status(498),
		"hung": faults.Stall(), "stalled body": faults.StallBody(), "truncated body": faults.TruncateBody(),
		"an HTML page": faults.Page(http.StatusOK), "200 for a range": faults.ReplaceRange(""),
	} {
		t.Log(name)
		proxies[0].Inject(fault)
		proxies[1].Inject(fault)

		must(t, os.RemoveAll(filepath.Join(u.home, "cache")))
		u.start()
		wantFile(t, u.path("f"), want)
		u.kill()
	}

	// None of that was damage, so none may be remembered as such.
	proxies[0].Heal()
	proxies[1].Heal()
	if status := u.status(); status.CanLose != 2 {
		t.Errorf("status: %+v", status.Servers)
	}
}

func TestWritesOutlastMisbehavingClouds(t *testing.T) {
	u, proxies := proxiedArchive(t)
	seed, want := testenv.Seed(t), map[string][]byte{}
	write := func(name string) { want[name] = randomFile(t, u.path(name), seed+uint64(len(want)), 200*kib) }

	proxies[0].Inject(faults.Down())
	proxies[1].Inject(faults.OnMethod(http.MethodPut, faults.Status(http.StatusForbidden)))
	u.start()
	write("with too few")

	if output := u.run(1, "sync"); !strings.Contains(output, "server 1") || !strings.Contains(output, "server 2") {
		t.Errorf("sync said:\n%s", output)
	}
	if status := u.status(); status.PendingBytes == 0 || status.Servers[0].State != "unreachable" || status.Servers[1].State != "unreachable" {
		t.Errorf("status: %+v", status)
	}

	proxies[0].Heal()
	testenv.Eventually(t, "uploads resume", func() bool { return u.status().PendingBytes == 0 })
	u.run(3, "sync")
	proxies[1].Heal()

	for _, proxy := range proxies {
		proxy.ExpireTokens()
	}
	proxies[2].Inject(faults.Times(2, faults.Status(498)))
	proxies[3].Inject(faults.OnMethod(http.MethodPut, faults.Times(1, faults.DamageUpload())))
	write("with hiccups")
	u.stop(0)
	u.fsck(fullCheck)

	proxies[2].Inject(faults.Down())
	proxies[3].Inject(faults.Down())
	u.start()
	for name, data := range want {
		wantFile(t, u.path(name), data)
	}
}
