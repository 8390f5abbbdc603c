//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/versioned"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/home"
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

func wantWords(t *testing.T, output, words string) {
	t.Helper()
	if !strings.Contains(output, words) {
		t.Errorf("%q is not in:\n%s", words, output)
	}
}

// hide deletes plainly, from every server, the last name under a directory.
func hide(t *testing.T, u *user, dir string) {
	for _, url := range u.servers {
		store, _ := bucketOf(t, url)
		last := slices.MaxFunc(versionsIn(t, url, dir), func(a, b versioned.Version) int { return strings.Compare(a.Name, b.Name) })
		must(t, store.Delete(t.Context(), last.Name))
	}
}

func TestAThiefsPassphraseDoesNotDisplaceTheOwners(t *testing.T) {
	t.Parallel()

	own := passphraseFile(t, "the owner's own long passphrase")
	u := lockedArchive(t, "1s", "--passphrase-file", own)
	before := versionsIn(t, u.servers[0], "keys/")[0]

	// The thief's key is added, and the owner's hidden as a lock would have it.
	master, err := home.ReadKey(filepath.Join(u.home, "key"))
	must(t, err)
	forged := catalog.WrapKey(master, "the thief's", 2)
	for _, url := range u.servers {
		store, _ := bucketOf(t, url)
		must(t, errors.Join(store.Put(t.Context(), forged.Name, forged.Data), store.Delete(t.Context(), before.Name)))
	}

	u.run(0, "fsck")
	wantWords(t, u.run(0, "status"), "changed the passphrase")

	// The first lock has ended by now, so only gc's own restraint keeps the key.
	time.Sleep(2 * time.Second)
	shell(t, u.home, `sed -i 's/^lock = .*/lock = "1h"/' config.toml`)
	u.run(0, "gc")
	if _, bucket := bucketOf(t, u.servers[0]); !errors.Is(bucket.DeleteVersion(t.Context(), before), cloudio.ErrDenied) {
		t.Error("the owner's key is gone, or was left without a lock")
	}

	wantWords(t, u.run(0, "key", "passwd", "--passphrase-file", own), "cannot be removed from server 1")
	if status := u.status(); status.Level != "good" {
		t.Errorf("the archive is %q", status.Headline)
	}
}

func TestWhatABucketHidesIsNotCalledGone(t *testing.T) {
	t.Parallel()

	u := lockedArchive(t, "1h")
	u.putRandom("f", 1000)
	key, last := filepath.Join(u.home, "key"), fmt.Sprint("recover --at ", u.status().Commit)

	hide(t, u, "log/")
	wantWords(t, newUser(t).run(1, append([]string{"recover", "--key-file", key}, u.servers...)...), last)
	hide(t, u, "data/")
	wantWords(t, u.run(4, "fsck"), last)
}

func TestAFormerWriterIsToldOfTheWayBack(t *testing.T) {
	t.Parallel()

	u := lockedArchive(t, "1h")
	u.putRandom("f", 1000)
	last := fmt.Sprint("recover --at ", u.status().Commit)

	thief := u.recovered(u.servers...)
	thief.run(0, "rm", "f")
	thief.run(0, "gc", "--keep", "0")

	wantWords(t, u.run(1, "sync"), "recover --at")
	wantWords(t, u.run(0, "status"), last)
	wantWords(t, u.run(0, "recover"), last)
}
