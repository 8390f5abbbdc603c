//go:build linux

package bench

import "testing"

const (
	unlockGocryptfs = "gocryptfs -q -extpass 'echo x' work/cipher work/mount &>/dev/null"
	warmMixed       = "find mixed -type f -exec cat {} + >/dev/null"
)

// BenchmarkEveryday times what comes after the first copy. The mixed tree is GOROOT/src with 128 random files of 4 MiB.
func BenchmarkEveryday(b *testing.B) {
	l := newComparison(b)
	l.set("BORG_REPO", l.dir+"/work/borg")
	l.set("BORG_BASE_DIR", l.dir+"/work/borg-cache")
	l.set("BORG_PASSPHRASE", "benchmark")
	l.run(`cp -a "$(go env GOROOT)/src" tree; chmod -R u+w tree; cp -a tree mixed
		for i in {1..128}; do head -c 4M /dev/urandom >mixed/random-$i; done`)

	l.nightly()
	l.walks()
	l.changes()

	peer := "unchanged restic backup"
	if l.median("unchanged borg create") < l.median(peer) {
		peer = "unchanged borg create"
	}

	l.printTimes()
	l.printRatios(
		ratio{"unchanged backup", peer, 0.25}, ratio{"get", "restic restore", 0.4},
		ratio{"unchanged rsync -a", "gocryptfs: unchanged rsync -a", 0.8}, ratio{"ls -lR", "gocryptfs: ls -lR", 0.8},
		ratio{"reshape", "get and put", 1.2}, ratio{"key rotate --reencrypt", "get and put", 1.2})
}

func (l *lab) nightly() {
	l.fresh("mixed")
	l.run(newArchive + "; fmsrfs backup mixed; " + resticInit + "; restic backup -q mixed; borg init -e repokey; borg create ::first mixed; sync")

	for range closeRounds {
		l.time("unchanged restic backup", "restic backup -q mixed; sync")
		l.time("unchanged borg create", "borg create ::$EPOCHREALTIME mixed; sync")
		l.time("unchanged backup", "fmsrfs backup mixed; sync")
	}

	for range closeRounds {
		l.run(coldGet)
		l.time("the disk: cp -a", "cp -a mixed work/out; sync")
		l.run(coldGet)
		l.time("restic restore", "restic restore -q latest --target work/out; sync")
		l.run(warmMixed + "; diff -r mixed work/out/mixed; " + coldGet)
		l.time("get", "fmsrfs get mixed work/out; sync")
		l.run(warmMixed + "; diff -r mixed work/out")
	}
}

// walks mounts afresh for each, with a warm page cache.
func (l *lab) walks() {
	l.fresh("tree")
	l.run(newArchive + "; fmsrfs put tree tree; mkdir work/cipher; gocryptfs -q -init -extpass 'echo x' work/cipher; " +
		unlockGocryptfs + "; cp -a tree work/mount/; umount work/mount; sync")

	for range closeRounds {
		for _, walk := range [][2]string{
			{"unchanged rsync -a", `test -z "$(rsync -ai tree/ work/mount/tree/)"`}, {"ls -lR", "ls -lR work/mount/tree >/dev/null"},
		} {
			l.run(unlockGocryptfs)
			l.time("gocryptfs: "+walk[0], walk[1])
			l.run("umount work/mount; fmsrfs mount work/mount")
			l.time(walk[0], walk[1])
			l.unmount(walk[0])
		}
	}
}

func (l *lab) changes() {
	for range rounds {
		l.fresh("big")
		l.run(newArchive + "; fmsrfs put big big; fmsrfs --home work/other init work/other-{1,2,3,4}; " + coldGet)
		l.time("get and put", "fmsrfs get big work/out; fmsrfs --home work/other put work/out big; sync")

		l.run(coldGet)
		l.time("key rotate --reencrypt", "fmsrfs key rotate --new-key-file work/key --reencrypt; sync")
		l.run("fmsrfs server add work/{5,6}; " + coldGet)
		l.time("reshape", "fmsrfs reshape --width 6 --need 4; sync")
		l.run("fmsrfs cat big | cmp big")
	}
}
