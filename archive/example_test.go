package archive_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/fmsrfs/fmsrfs/archive"
)

func check[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

// newArchive makes an archive on four directories under dir, with one file in it.
func newArchive(ctx context.Context, dir string) *archive.Archive {
	check(archive.Init(ctx, dir+"/home", archive.InitOptions{URLs: []string{dir + "/1", dir + "/2", dir + "/3", dir + "/4"}}))
	a := check(archive.Open(ctx, dir+"/home", archive.Options{}))

	letter := filepath.Join(dir, "letter.txt")
	check(0, os.WriteFile(letter, []byte("Keep this."), 0o600))
	check(a.Put(ctx, letter, "letters/first.txt", archive.PutOptions{}))
	return a
}

func Example() {
	ctx, dir := context.Background(), check(os.MkdirTemp("", "example"))
	defer os.RemoveAll(dir)

	// Without URLs, the servers are four directories in the home.
	check(archive.Init(ctx, dir+"/home", archive.InitOptions{}))
	a := check(archive.Open(ctx, dir+"/home", archive.Options{}))
	defer a.Close()

	check(0, os.WriteFile(dir+"/letter.txt", []byte("Keep this."), 0o600))
	check(a.Put(ctx, dir+"/letter.txt", "letters/first.txt", archive.PutOptions{}))

	check(0, a.List(ctx, "letters", archive.ListOptions{}, func(e archive.Entry) error {
		fmt.Println(e.Name, e.Size)
		return nil
	}))
	// Output: first.txt 10
}

func ExampleArchive_Repair() {
	ctx, dir := context.Background(), check(os.MkdirTemp("", "example"))
	defer os.RemoveAll(dir)
	a := newArchive(ctx, dir)
	defer a.Close()

	check(0, os.RemoveAll(dir+"/2"))
	found, err := a.Check(ctx, archive.CheckOptions{})
	fmt.Println(errors.Is(err, archive.ErrDegraded), found.BadServers)

	check(a.Repair(ctx, archive.RepairOptions{Servers: []archive.RepairTarget{{Server: 2}}}))
	fmt.Println(check(a.Check(ctx, archive.CheckOptions{})).Healthy)
	// Output:
	// true [2]
	// true
}

func ExampleRecover() {
	ctx, dir := context.Background(), check(os.MkdirTemp("", "example"))
	defer os.RemoveAll(dir)
	check(0, newArchive(ctx, dir).Close())

	// The key and any two servers are enough.
	check(archive.Recover(ctx, dir+"/new", archive.RecoverOptions{URLs: []string{dir + "/4", dir + "/1"}, KeyFile: dir + "/home/key"}))
	a := check(archive.Open(ctx, dir+"/new", archive.Options{}))
	defer a.Close()

	check(a.Get(ctx, "letters/first.txt", dir+"/back.txt", archive.GetOptions{}))
	fmt.Println(string(check(os.ReadFile(dir + "/back.txt"))))
	// Output: Keep this.
}
