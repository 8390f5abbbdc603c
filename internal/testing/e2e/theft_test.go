//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/versioned"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

// bucketOf reaches a bucket as somebody with its key does, without fmsrfs's habits.
func bucketOf(t *testing.T, url string) (cloudio.Store, versioned.Bucket) {
	connection, err := dial.Open(url, dial.Options{})
	must(t, err)
	t.Cleanup(func() { connection.Close() })
	return connection.Backend, connection.Backend.(versioned.Bucket)
}

func versionsIn(t *testing.T, url, within string) (all []versioned.Version) {
	_, bucket := bucketOf(t, url)
	must(t, bucket.Versions(t.Context(), within, func(v versioned.Version) error { all = append(all, v); return nil }))
	return all
}

// vandalize deletes every version that it can, and overwrites and hides the rest.
func vandalize(t *testing.T, url string) {
	store, bucket := bucketOf(t, url)

	for _, v := range versionsIn(t, url, "") {
		if bucket.DeleteVersion(t.Context(), v) != nil {
			must(t, errors.Join(store.Put(t.Context(), v.Name, []byte("pay")), store.Delete(t.Context(), v.Name)))
		}
	}
}

// aMoment returns a WHEN that lies after all that has happened, and before all that will.
func aMoment() string {
	now := time.Now()
	time.Sleep(time.Until(now.Truncate(time.Second).Add(time.Second + 50*time.Millisecond)))
	return now.Format(time.RFC3339)
}

func passphraseFile(t testing.TB, passphrase string) string {
	path := filepath.Join(t.TempDir(), "passphrase")
	must(t, os.WriteFile(path, []byte(passphrase), 0o600))
	return path
}

// rob does what fmsrfs lets a thief with the key do.
func rob(u *user) {
	thief := u.recovered(u.servers...)
	thief.run(0, "rm", "f")
	thief.putRandom("ransom", 10)
	thief.try("gc", "--keep", "0")

	for i := range 5 {
		thief.try("key", "passwd", "--passphrase-file", passphraseFile(u.t, fmt.Sprint("the thief's passphrase ", i)))
	}
}

func wantThePast(t *testing.T, u *user, want []byte, arguments ...string) {
	t.Helper()

	then := newUser(t)
	then.env = u.env
	then.run(0, append([]string{"recover"}, arguments...)...)
	then.wantStored("f", want)

	if names := then.run(0, "ls"); strings.Contains(names, "ransom") || !then.status().ReadOnly {
		t.Errorf("%q: the home follows the thief, and has %s", arguments, names)
	}
	then.run(1, "rm", "f")
}

func TestLockedBucketsOutlastAThief(t *testing.T) {
	t.Parallel()

	const phrase = "the owner's own long passphrase"
	servers := append([]string{testenv.CephURL(t), testenv.CephURL(t)}, directories(t, 2)...)
	u := newUser(t, servers...)
	if output := u.run(0, append([]string{"init", "--lock", "1d", "--passphrase-file", passphraseFile(t, phrase)}, servers...)...); !strings.Contains(output, "3 and 4 cannot be locked") {
		t.Errorf("init said:\n%s", output)
	}

	want := u.putRandom("f", 300*kib)
	status, when := u.status(), aMoment()
	if left := time.Until(status.LockedUntil); left < 23*time.Hour || left > 24*time.Hour {
		t.Errorf("the locks end in %v", left)
	}

	rob(u)
	vandalize(t, servers[0])
	vandalize(t, servers[1])
	// On a directory the thief can set any date.
	shell(t, "/", `find "$@" -type f -exec touch -d 2001-01-01 {} +`, servers[2:]...)

	key := filepath.Join(u.home, "key")
	if output := newUser(t).run(1, "recover", "--key-file", key, servers[0], servers[1]); !strings.Contains(output, "recover --at") {
		t.Errorf("recover said:\n%s", output)
	}
	if output := newUser(t).run(1, "init", servers[0], t.TempDir()); !strings.Contains(output, "recover --at") {
		t.Errorf("init said:\n%s", output)
	}
	u.run(1, "recover", "--at", when)

	wantThePast(t, u, want, append([]string{"--at", when, "--key-file", key}, servers...)...)
	must(t, errors.Join(os.RemoveAll(servers[2]), os.RemoveAll(servers[3])))
	wantThePast(t, u, want, "--at", fmt.Sprint(status.Commit), "--passphrase-file", passphraseFile(t, phrase), servers[1], servers[0])
}

func TestAppendOnlyAgentsOutlastAThief(t *testing.T) {
	t.Parallel()

	servers := directories(t, 4)
	for i := range 2 {
		servers[i], _ = serve(t, servers[i], "--append-only")
	}

	u := newUser(t, servers...)
	u.env = []string{agentToken}
	if output := u.run(0, append([]string{"init", "--passphrase-file", passphraseFile(t, "the first passphrase")}, servers...)...); !strings.Contains(output, "gc will free no space on server 1") {
		t.Errorf("init said:\n%s", output)
	}
	if output := u.run(0, "key", "passwd", "--passphrase-file", passphraseFile(t, "the second passphrase")); !strings.Contains(output, "cannot be removed from server 2") {
		t.Errorf("key passwd said:\n%s", output)
	}

	want := u.putRandom("f", 300*kib)
	when := aMoment()
	rob(u)
	must(t, errors.Join(os.RemoveAll(servers[2]), os.RemoveAll(servers[3])))

	wantThePast(t, u, want, "--at", when, "--passphrase-file", passphraseFile(t, "the second passphrase"), servers[0], servers[1])
	if output := newUser(t).run(1, "recover", "--at", "2001-01-01", "--key-file", filepath.Join(u.home, "key"), servers[2]); !strings.Contains(output, "blank") {
		t.Errorf("recover said:\n%s", output)
	}
}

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
