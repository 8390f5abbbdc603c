//go:build linux

package e2e

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/base/versioned"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

func TestGCWaitsForLocksAndExtendsTheRest(t *testing.T) {
	t.Parallel()

	servers := []string{testenv.CephURL(t), testenv.CephURL(t)}
	setLock := func(u *user, from, to string) {
		shell(t, u.home, `sed -i "s/^lock = \"$1\"/lock = \"$2\"/" config.toml; grep -q "^lock = \"$2\"" config.toml`, from, to)
	}

	u := newUser(t, servers...)
	u.run(0, append([]string{"init", "--lock", "1s"}, servers...)...)
	u.putRandom("dead", 200*kib)
	want := u.putRandom("f", 100*kib)

	setLock(u, "1s", "1h")
	u.putRandom("locked", 400*kib)
	u.run(0, "rm", "dead", "locked")
	time.Sleep(2 * time.Second)

	if status := u.status(); status.Level == "good" || len(status.Advice) != 1 || status.Advice[0].Command != "gc" {
		t.Errorf("with its locks ended, the archive is %q, and the advice %v", status.Headline, status.Advice)
	}

	collected := result[archive.GCResult](u, 0, "gc", "--keep", "0")
	if collected.BytesFreed < 400*kib || collected.BytesFreed > 600*kib || collected.BytesHeld < 800*kib {
		t.Errorf("gc: %+v", collected)
	}
	if shards := slices.DeleteFunc(versionsIn(t, servers[0], "data/"), func(v versioned.Version) bool { return v.Marker }); len(shards) != 2 {
		t.Errorf("the bucket has %+v", shards)
	}

	// A new home goes on with the locks.
	heir := u.recovered(servers...)
	heir.run(0, "gc")
	if status := heir.status(); status.Level != "good" || time.Until(status.LockedUntil) < 30*time.Minute {
		t.Errorf("the archive is %q, and locked until %v", status.Headline, status.LockedUntil)
	}

	when := aMoment()
	vandalize(t, servers[0])
	wantThePast(t, u, want, "--at", when, "--key-file", filepath.Join(u.home, "key"), servers[0])
}

func TestInitRefusesALockThatWouldNotHold(t *testing.T) {
	t.Parallel()

	plain := testenv.CephURL(t)
	store, _ := bucketOf(t, plain)
	must(t, store.Create(t.Context()))

	for _, url := range []string{plain, testenv.S3URL(t)} {
		if output := newUser(t).run(1, "init", "--lock", "1d", url, t.TempDir()); !strings.Contains(output, "Object Lock") {
			t.Errorf("init said:\n%s", output)
		}
	}
	newUser(t).run(2, "init", "--lock", "1d", t.TempDir(), t.TempDir())
	newUser(t).run(2, "init", "--lock", "100y", plain, t.TempDir())
}

func TestGCDeletesVersions(t *testing.T) {
	t.Parallel()

	url := testenv.CephURL(t)
	_, bucket := bucketOf(t, url)
	must(t, bucket.CreateLockable(t.Context()))

	u := newArchive(t, url, t.TempDir())
	for range 2 {
		u.putRandom("f", 100*kib)
		u.run(0, "rm", "f")
		if collected := result[archive.GCResult](u, 0, "gc", "--keep", "0"); collected.BytesFreed < 200*kib || collected.BytesHeld != 0 {
			t.Errorf("gc: %+v", collected)
		}
	}

	for _, v := range versionsIn(t, url, "") {
		if v.Marker || !v.Latest || strings.HasPrefix(v.Name, "data/") {
			t.Errorf("the bucket keeps %+v", v)
		}
	}
}

func TestASpentQuotaIsFull(t *testing.T) {
	t.Parallel()

	url, name := testenv.CephURL(t), fmt.Sprintf("tight%x", rand.Uint32())
	shell(t, "/", `admin() { radosgw-admin -c "$FMSRFS_TEST_CEPH_CONF" --uid "$user" "$@"; }; user=$1
		admin user create --display-name tight --access-key "$user" --secret testing
		admin quota set --quota-scope bucket --max-size 200K; admin quota enable --quota-scope bucket`, name)

	u := newUser(t)
	u.env = []string{"CEPH_AWS_ACCESS_KEY_ID=" + name}
	u.run(0, append([]string{"init", "--need", "1", url}, directories(t, 2)...)...)

	source := filepath.Join(t.TempDir(), "f")
	randomFile(t, source, 1, mib)
	if output := u.run(3, "put", source, "f"); !strings.Contains(output, "it is full") {
		t.Errorf("put said:\n%s", output)
	}
}

func lockedArchive(t *testing.T, lock string, flags ...string) *user {
	u := newUser(t, testenv.CephURL(t), testenv.CephURL(t))
	u.run(0, slices.Concat([]string{"init", "--lock", lock}, flags, u.servers)...)
	return u
}

func TestLocksOutliveChangesOfHomeAndSettings(t *testing.T) {
	t.Parallel()

	u := lockedArchive(t, "1h")
	standby := u.recovered(append([]string{"--read-only"}, u.servers...)...)

	// What was stored during a pause is not locked, whatever was known before.
	shell(t, u.home, `sed -i.locked '/^lock = /d' config.toml`)
	u.putRandom("f", 1000)
	shell(t, u.home, `mv config.toml.locked config.toml`)
	if status := u.status(); !status.LockedUntil.IsZero() {
		t.Errorf("it is locked until %v", status.LockedUntil)
	}

	standby.run(0, "recover")
	standby.run(0, "gc")
	if status := standby.status(); time.Until(status.LockedUntil) < 30*time.Minute {
		t.Errorf("after a takeover it is locked until %v", status.LockedUntil)
	}
}

func TestALockThatNeverWorkedKeepsNoHomeOut(t *testing.T) {
	t.Parallel()

	u := newArchive(t, testenv.CephURL(t), t.TempDir())
	shell(t, u.home, `sed -i.plain '/^url = "s3/a lock = "1h"' config.toml`)
	u.run(1, "gc")
	shell(t, u.home, `mv config.toml.plain config.toml`)

	u.run(0, "sync")
	u.recovered(u.servers...).run(0, "sync")
}
