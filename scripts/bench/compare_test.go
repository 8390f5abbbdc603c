//go:build linux

package bench

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

const (
	newArchive = "fmsrfs init work/{1,2,3,4}"
	coldGet    = "rm -rf work/out work/home/cache; " + evict
	resticInit = "restic init -q"
)

func newComparison(b *testing.B) *lab {
	l := newLab(b)
	l.run("head -c 1G /dev/urandom >big")

	l.set("RESTIC_REPOSITORY", "work/restic")
	l.set("RESTIC_CACHE_DIR", l.dir+"/work/restic-cache")
	l.set("RESTIC_PASSWORD", "benchmark")

	l.set("RCLONE_CONFIG", os.DevNull)
	l.set("RCLONE_CONFIG_CRYPT_TYPE", "crypt")
	l.set("RCLONE_CONFIG_CRYPT_REMOTE", "both:")
	l.set("RCLONE_CONFIG_CRYPT_PASSWORD", l.run("rclone obscure benchmark"))
	l.set("RCLONE_CONFIG_BOTH_TYPE", "union")
	l.set("RCLONE_CONFIG_BOTH_CREATE_POLICY", "all")
	return l
}

// BenchmarkLocal alternates the tools on directories of one disk.
func BenchmarkLocal(b *testing.B) {
	l := newComparison(b)
	l.set("RCLONE_CONFIG_BOTH_UPSTREAMS", l.dir+"/work/a "+l.dir+"/work/b")
	l.run(`cp -a "$(go env GOROOT)/src" tree; chmod -R u+w tree`)

	objects := int64(0)
	for range closeRounds {
		l.largeFile()
		objects = max(objects, l.smallFiles())
	}

	l.printTimes()
	l.printRatios(
		ratio{"put", "restic backup", 0.5}, ratio{"put", "the disk: 2.2 GiB", 1.2}, ratio{"cp and sync", "restic backup", 0.8},
		ratio{"get", "rclone from crypt", 0.9}, ratio{"cat", "rclone from crypt", 1.2}, ratio{"repair", "put", 0.5},
		ratio{"tree: put", "tree: restic backup", 0.6}, ratio{"tree: cp -a and sync", "tree: cp -a into gocryptfs", 0.8})
	fmt.Printf("The tree, copied into the mount, took at most %d objects a server (target 60).\n\n", objects)

	var bars []bar
	for _, name := range l.order {
		row := bar{label: name}
		if strings.Contains(name, "restic") || strings.Contains(name, "crypt") || strings.Contains(name, "disk") {
			row.parts[2] = l.median(name)
		} else {
			row.parts[0] = l.median(name)
		}
		bars = append(bars, row)
	}
	drawChart(b, "performance-local", [...]string{"fmsrfs", "", "for comparison"}, bars)
}

func (l *lab) largeFile() {
	l.fresh("big")
	l.time("the disk: 2.2 GiB", "dd if=/dev/zero of=work/limit bs=8M count=282 oflag=direct status=none; sync")

	l.fresh("big")
	l.run(resticInit)
	l.time("restic backup", "restic backup -q big; sync")
	l.run("restic dump latest /big | cmp big")

	l.fresh("big")
	l.run("mkdir work/{a,b}")
	l.time("rclone to crypt, two copies", "rclone copy big crypt:; sync")
	l.run(evict)
	l.time("rclone from crypt", "rclone copy crypt: work/out; sync")
	l.run("cmp big work/out/big")

	l.fresh("big")
	l.run(newArchive)
	l.time("put", "fmsrfs put big big; sync")
	l.run("rm -r work/2; " + evict)
	l.time("repair", "fmsrfs repair --server 2; sync")
	l.run("fmsrfs fsck --full; " + coldGet)
	l.time("get", "fmsrfs get big work/out; sync")
	l.run("cmp big work/out")

	l.fresh("big")
	l.run(newArchive + "; fmsrfs mount work/mount")
	l.time("cp and sync", "cp big work/mount/; fmsrfs sync; sync")
	l.unmount("cp and sync")
	l.run(coldGet + "; fmsrfs mount work/mount")
	l.time("cat", "cat work/mount/big >/dev/null")
	l.run("cmp big work/mount/big")
	l.unmount("cat")
}

// smallFiles returns how many objects a server got.
func (l *lab) smallFiles() int64 {
	const verify = coldGet + "; fmsrfs get tree work/out; diff -r tree work/out"

	l.fresh("tree")
	l.run(resticInit)
	l.time("tree: restic backup", "restic backup -q tree; sync")
	l.run("restic restore -q latest --target work/out; diff -r tree work/out/tree")

	l.fresh("tree")
	l.run(newArchive)
	l.time("tree: put", "fmsrfs put tree tree; sync")
	l.run(verify)

	l.fresh("tree")
	l.run("mkdir work/cipher; gocryptfs -q -init -extpass 'echo x' work/cipher; gocryptfs -q -extpass 'echo x' work/cipher work/mount &>/dev/null")
	l.time("tree: cp -a into gocryptfs", "cp -a tree work/mount/; sync")
	l.run("diff -r tree work/mount/tree; umount work/mount")

	l.fresh("tree")
	l.run(newArchive + "; fmsrfs mount work/mount")
	l.time("tree: cp -a and sync", "cp -a tree work/mount/; fmsrfs sync; sync")
	l.unmount("tree: cp -a and sync")
	l.run(verify)
	return l.number("find work/1 -type f | wc -l")
}

// useSwift gives rclone the local Swift as the remote "swift:".
func (l *lab) useSwift() {
	testenv.SwiftURL(l.b)
	l.set("RCLONE_CONFIG_SWIFT_TYPE", "swift")
	l.set("RCLONE_CONFIG_SWIFT_ENV_AUTH", "true")
}

func container(url string) string {
	name, _, _ := strings.Cut(strings.TrimPrefix(url, "swift://"), "?")
	return "swift:" + name
}

func (l *lab) purge(urls ...string) {
	for _, url := range urls {
		l.run("rclone delete " + container(url))
	}
}

// BenchmarkSwift uploads to a real Swift, which shares the machine.
func BenchmarkSwift(b *testing.B) {
	l := newComparison(b)
	l.useSwift()

	for range closeRounds {
		urls := []string{testenv.SwiftURL(b), testenv.SwiftURL(b), testenv.SwiftURL(b), testenv.SwiftURL(b)}
		l.fresh("big")
		l.run("fmsrfs init " + strings.Join(urls, " "))
		l.time("Swift: put", "fmsrfs put big big; sync")
		l.run("fmsrfs get big work/out; cmp big work/out")
		l.purge(urls...)

		l.set("RCLONE_CONFIG_BOTH_UPSTREAMS", container(urls[0])+" "+container(urls[1]))
		l.fresh("big")
		l.time("Swift: rclone to crypt, two copies", "rclone copy big crypt:; sync")
		l.run("rclone cat crypt:big | cmp big")
		l.purge(urls[:2]...)
	}

	l.printTimes()
	l.printRatios(ratio{"Swift: put", "Swift: rclone to crypt, two copies", 0.9})
}

// BenchmarkLatency goes to Swift through proxies, with and without a delay.
func BenchmarkLatency(b *testing.B) {
	const far = ", 50 ms away"
	l := newComparison(b)
	l.useSwift()

	for round := range 2 * rounds {
		distance, urls := "", make([]string, 4)
		for i := range urls {
			url, proxy := faults.SwiftURL(b)
			if urls[i] = url; round%2 == 1 {
				proxy.SetLatency(50 * time.Millisecond)
				distance = far
			}
		}

		l.env = append(os.Environ(), l.env...) // the proxies' variables
		l.fresh("big")
		l.run("fmsrfs init '" + strings.Join(urls, "' '") + "'")
		l.time("proxied put"+distance, "fmsrfs put big big; sync")
		l.purge(urls[1])
		l.time("proxied repair"+distance, "fmsrfs repair --server 2; sync")
		l.time("proxied get"+distance, "fmsrfs get big work/out; sync")
		l.run("cmp big work/out; rm -r work/home/cache; fmsrfs mount work/mount")
		l.time("proxied cat"+distance, "cmp big work/mount/big")
		l.unmount("proxied cat" + distance)
		l.purge(urls...)
	}

	l.printTimes()
	var ratios []ratio
	for _, work := range []string{"put", "repair", "get", "cat"} {
		ratios = append(ratios, ratio{"proxied " + work + far, "proxied " + work, 2})
	}
	l.printRatios(ratios...)
}
