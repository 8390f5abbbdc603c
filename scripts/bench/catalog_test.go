//go:build linux

package bench

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/cloudio/dir"
	"github.com/fmsrfs/fmsrfs/internal/engine/inject"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
)

var pretendSegments = flag.Int("segments", 3_000_000, "the size of the generated catalog")

// TestMain lets BenchmarkCatalog run each step in a process of its own, as the command would.
func TestMain(m *testing.M) {
	if len(os.Args) != 4 || os.Args[1] != "pretend" {
		os.Exit(m.Run())
	}

	if err := pretend(os.Args[2], os.Args[3]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// BenchmarkCatalog works on a generated catalog of 100 TB, whose servers only pretend to hold the shards.
// It thus measures the home's own work, and no network.
func BenchmarkCatalog(b *testing.B) {
	l := newLab(b)
	l.ownOnly = true
	l.set("GOMEMLIMIT", "352MiB")

	program, err := os.Executable()
	if err != nil {
		b.Fatal(err)
	}
	step := fmt.Sprintf("'%s' pretend %d ", program, *pretendSegments)

	l.run("mkdir work; " + newArchive + "; echo 1 | fmsrfs put --stdin first; " + step + "generate; sync")
	fmt.Printf("\nThe index of %d generated segments takes %d MiB.\n", *pretendSegments, l.number("du -sm work/home/index | cut -f 1"))

	// The first one counts the segments, which commits do in a real home.
	l.run(step + "status; " + step + "fsck")
	for _, name := range []string{"status", "commit", "fsck", "gc"} {
		l.time(name, step+name)
	}

	l.run("rm -r work/2; mkdir work/2; touch work/wiped")
	l.time("repair, until its first shard", step+"repair")
	l.time("status during that repair", step+"status")
	l.printTimes()
}

func pretend(segments, step string) (err error) {
	ctx, stop := context.WithCancel(context.Background())
	defer stop()

	h, f := home.Dir(os.Getenv("FMSRFS_HOME")), new(fiction)
	if f.segments, err = strconv.Atoi(segments); err != nil {
		return err
	}
	master, err := home.ReadKey(h.Key())
	if err != nil {
		return err
	}

	f.key = master.Audit()
	if err := f.makeModel(ctx, "work/model"); err != nil {
		return err
	}
	if step == "generate" {
		return f.generate(h.Index())
	}

	connect := func(number int, url string, o dial.Options) (*dial.Connection, error) {
		path, _ := dial.LocalPath(url)
		if number == 2 && home.Present("work/wiped") {
			return dial.Wrap(untilShard{dir.New(path), stop}, url, o), nil
		}
		return dial.Wrap(pretender{dir.New(path), f, number - 1}, url, o), nil
	}

	a, err := archive.Open(inject.With(ctx, inject.Hooks{Dial: connect}), string(h), archive.Options{})
	if err != nil {
		return err
	}
	return errors.Join(f.perform(ctx, a, step), a.Close())
}

func (f *fiction) perform(ctx context.Context, a *archive.Archive, step string) error {
	switch step {
	case "status":
		status, err := a.Status(ctx, archive.StatusOptions{Probe: true, Backups: true})
		return expect(status.Segments > int64(f.segments) && (status.CanLose == 2) != home.Present("work/wiped"), status, err)
	case "commit":
		result, err := a.PutStream(ctx, strings.NewReader("new"), "new")
		return expect(result.Files == 1, result, err)
	case "fsck":
		result, err := a.Check(ctx, archive.CheckOptions{Confidence: 0.99})
		return expect(result.Healthy && result.Segments > int64(f.segments), result, err)
	case "gc":
		result, err := a.GC(ctx, archive.GCOptions{Keep: archive.Forever, DryRun: true})
		return expect(result.BytesFreed == 0, result, err)
	default:
		result, err := a.Repair(ctx, archive.RepairOptions{Servers: []archive.RepairTarget{{Server: 2}}})
		if ctx.Err() != nil {
			return nil
		}
		return expect(false, result, err)
	}
}

func expect[Result any](holds bool, result Result, err error) error {
	if err == nil && !holds {
		return fmt.Errorf("unexpected: %+v", result)
	}
	return err
}

// untilShard ends the work when it is given a shard.
type untilShard struct {
	cloudio.Store
	stop func()
}

func (u untilShard) Put(ctx context.Context, name string, data []byte) error {
	if _, isShard := segment.ParseShardName(name); isShard {
		u.stop()
	}
	return u.Store.Put(ctx, name, data)
}
