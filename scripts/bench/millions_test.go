//go:build linux

package bench

import (
	"flag"
	"fmt"
	"path/filepath"
	"strconv"
	"testing"
)

const million = 1_000_000

var madeFiles = flag.String("millions", "", "a directory that BenchmarkMillions has filled before")

// makeMillions uses a filesystem that keeps tiny files in their inodes. Ten million blocks would take 40 GB.
func (l *lab) makeMillions() string {
	l.run("truncate -s 40G image; mkfs.ext4 -q -O inline_data,^has_journal -I 256 -N 11500000 image; mkdir files; mount -o loop,noatime image files")
	l.b.Cleanup(func() { l.run("umount files") })

	for part := range 10 {
		l.makeFiles(filepath.Join("files", "in", strconv.Itoa(part)), part*million, million)
	}
	return "files/in"
}

// BenchmarkMillions compares ten million real files with the first million of them.
func BenchmarkMillions(b *testing.B) {
	l := newLab(b)
	l.ownOnly = true

	files := *madeFiles
	if files == "" {
		files = l.makeMillions()
	}

	l.nights("1 million", files+"/0", ".")
	l.nights("10 million", files, "0")
	l.printTimes()

	var ratios []ratio
	for _, work := range []string{"backup", "unchanged backup", "mount", "diff", "gc", "recover"} {
		ratios = append(ratios, ratio{"10 million: " + work, "1 million: " + work, 12})
	}
	l.printRatios(ratios...)
}

// nights starts each step with an empty page cache. The first million are at a path below the source.
func (l *lab) nights(size, source, first string) {
	l.set("SOURCE", source)
	l.set("SOME", first+"/500")
	l.run("rm -rf work $SOURCE/$SOME/new; mkdir -p work/mount; " + newArchive)

	step := func(work, script string) {
		l.run(evict + "; fmsrfs version")
		l.time(size+": "+work, script)
	}

	// What the kernel alone makes of the size.
	step("find", "find $SOURCE -size +1M")
	step("backup", "fmsrfs backup $SOURCE in; sync")
	step("unchanged backup", "fmsrfs backup $SOURCE in --json | grep '\"unchanged\": *1000000'; sync")
	fmt.Printf("The index of %s files takes %d MiB.\n", size, l.number("du -sm work/home/index | cut -f 1"))

	step("mount", "fmsrfs mount work/mount")
	l.run("echo new >work/mount/in/$SOME/new")
	l.unmount(size + ": mount")

	step("diff", "fmsrfs diff @in | grep 500/new")
	l.run("fmsrfs rm in/$SOME/new")
	step("gc", "fmsrfs gc --keep 0; sync")

	l.run("mv work/home/key work/key; rm -r work/home")
	step("recover", "fmsrfs recover --key-file work/key work/{4,2}; sync")
	l.run("fmsrfs fsck; fmsrfs get in/$SOME work/out; diff -r $SOURCE/$SOME work/out")
}
