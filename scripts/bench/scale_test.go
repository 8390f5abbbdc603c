//go:build linux

package bench

import (
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

const (
	largeDirectory = 100_000
	smallDirectory = 1000
	smallFile      = 100
)

var scaleRounds = flag.Int("rounds", rounds, "how often BenchmarkScale runs each size")

// makeFiles fills one large directory first, and then small ones.
func (l *lab) makeFiles(top string, first, count int) {
	for i := first; i < first+count; i++ {
		dir := "large"
		if i >= largeDirectory {
			dir = strconv.Itoa(i / smallDirectory)
		}
		dir = filepath.Join(l.dir, top, dir)

		err := os.MkdirAll(dir, 0o755)
		if err == nil {
			err = os.WriteFile(filepath.Join(dir, fmt.Sprintf("file-%07d.dat", i)), testenv.Bytes(uint64(i), smallFile), 0o644)
		}
		if err != nil {
			l.b.Fatal(err)
		}
	}
}

// BenchmarkScale compares each size with ten times that size.
func BenchmarkScale(b *testing.B) {
	l := newLab(b)
	var facts []string

	for _, input := range []struct {
		size string
		make func()
	}{
		{"1 GiB", func() { l.run("head -c 1G /dev/urandom >input/big") }},
		{"10 GiB", func() { l.run("head -c 10G /dev/urandom >input/big") }},
		{"100,000 files", func() { l.makeFiles("input", 0, 100_000) }},
		{"1,000,000 files", func() { l.makeFiles("input", 0, million) }},
	} {
		l.run("rm -rf input; mkdir input")
		input.make()

		var fact string
		for round := range *scaleRounds {
			fact = l.atSize(input.size, round == 0)
		}
		facts = append(facts, fact)
	}

	l.printTimes()
	var ratios []ratio
	for _, sizes := range [][2]string{{"10 GiB", "1 GiB"}, {"1,000,000 files", "100,000 files"}} {
		for _, work := range []string{"put", "fsck", "gc", "recover"} {
			ratios = append(ratios, ratio{sizes[0] + ": " + work, sizes[1] + ": " + work, 12})
		}
	}
	l.printRatios(append(ratios, ratio{"1,000,000 files: get", "1,000,000 files: put", 1})...)

	fmt.Print("| archive | index | commit of one new directory | `fsck --confidence 0.99` reads |\n| --- | --- | --- | --- |\n")
	for _, fact := range facts {
		fmt.Println(fact)
	}
	fmt.Println()
}

// atSize returns a table's row of what is not a time.
func (l *lab) atSize(size string, compare bool) string {
	l.fresh("input")
	l.run(newArchive)
	l.time(size+": put", "fmsrfs put input input; sync")
	l.time(size+": fsck", "fmsrfs fsck")

	var check archive.CheckResult
	if err := json.Unmarshal([]byte(l.run("fmsrfs fsck --confidence 0.99 --damage 1% --json")), &check); err != nil {
		l.b.Fatal(err)
	}

	l.time(size+": mount", "fmsrfs mount work/mount")
	l.run("mkdir work/mount/new; fmsrfs sync")
	commit := l.number(`stat -c %s "$(ls work/1/log/* | tail -n 1)"`)
	l.unmount(size + ": mount")

	l.time(size+": gc", "fmsrfs gc --keep 0; sync")
	index := l.number("du -sk work/home/index | cut -f 1") << 10

	l.run("mv work/home/key work/key; rm -r work/home")
	l.time(size+": recover", "fmsrfs recover --key-file work/key work/{4,2}; sync")

	// The comparison is slow, so later rounds verify the shards only.
	if l.run("fmsrfs fsck --full"); compare {
		l.time(size+": get", "fmsrfs get input work/out; sync")
		l.run("diff -r input work/out")
	}
	return fmt.Sprintf("| %s | %.1f MiB | %d bytes | %.1f MiB |", size, float64(index)/mib, commit, float64(check.BytesRead)/mib)
}
