//go:build linux

package e2e

import (
	"bytes"
	"cmp"
	"encoding/json"
	"flag"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

const megabit = 1_000_000 / 8

var (
	lineSize = flag.Int("line-mib", 200, "the size of BenchmarkHomeLine's file")
	lineDown = flag.Int64("line-down", 16, "its line's downstream, in Mbit/s")
)

// behind returns an archive on servers of some kinds, all behind one line.
func behind(t testing.TB, line *faults.Line, kinds ...string) *user {
	relayed := func(address string) string {
		parsed, err := url.Parse(address)
		must(t, err)
		return strings.Replace(address, parsed.Host, line.Relay(t, parsed.Host), 1)
	}

	u := newUser(t)
	for _, kind := range kinds {
		var address string

		switch kind {
		case "swift":
			address, u.env = testenv.SwiftURL(t), append(u.env, "ST_AUTH="+relayed(os.Getenv("ST_AUTH")))
		case "s3":
			address = strings.Replace(testenv.CephURL(t), os.Getenv("FMSRFS_TEST_CEPH"), relayed(os.Getenv("FMSRFS_TEST_CEPH")), 1)
		case "sftp":
			address = testenv.SFTPURL(t)
			u.env = append(u.env, "SFTP_SSH_CONFIG="+aliasedSSHConfig(t))
			address = relayed(address)
		case "agent":
			address, _ = serve(t, t.TempDir())
			address, u.env = relayed(address), append(u.env, agentToken)
		case "rclone":
			bucket, _, _ := strings.Cut(strings.TrimPrefix(testenv.CephURL(t), "s3://"), "?")
			address = "rclone:far:" + bucket
			u.env = append(u.env, "RCLONE_CONFIG_FAR_TYPE=s3", "RCLONE_CONFIG_FAR_PROVIDER=Ceph", "RCLONE_CONFIG_FAR_ENDPOINT="+relayed(os.Getenv("FMSRFS_TEST_CEPH")),
				"RCLONE_CONFIG_FAR_ACCESS_KEY_ID="+os.Getenv("CEPH_AWS_ACCESS_KEY_ID"), "RCLONE_CONFIG_FAR_SECRET_ACCESS_KEY="+os.Getenv("CEPH_AWS_SECRET_ACCESS_KEY"),
				"AWS_CA_BUNDLE=")
		}
		u.servers = append(u.servers, address)
	}

	u.run(0, append([]string{"init"}, u.servers...)...)
	return u
}

// aliasedSSHConfig lets the local server's host key count at any port.
func aliasedSSHConfig(t testing.TB) string {
	usual, err := os.ReadFile(os.Getenv("SFTP_SSH_CONFIG"))
	must(t, err)
	server, err := url.Parse(os.Getenv("FMSRFS_TEST_SFTP"))
	must(t, err)

	path := filepath.Join(t.TempDir(), "ssh_config")
	must(t, os.WriteFile(path, fmt.Appendf(usual, "HostKeyAlias [%s]:%s\n", server.Hostname(), server.Port()), 0o600))
	return path
}

// watched runs a command, however long it takes, and fails if a status meanwhile has a server that is not ok.
func (u *user) watched(every time.Duration, arguments ...string) (moved archive.TransferResult, took time.Duration) {
	var output, log bytes.Buffer
	command := u.command(u.t.Context(), append(arguments, "--json")...)
	command.Stdout, command.Stderr = &output, &log

	start, done := time.Now(), make(chan error)
	go func() {
		err := command.Run()
		took = time.Since(start)
		done <- err
	}()

	for {
		select {
		case err := <-done:
			if err = cmp.Or(err, json.Unmarshal(output.Bytes(), &moved)); err != nil {
				u.t.Fatalf("%q: %v\n%s", arguments, err, &log)
			}
			return moved, took
		case <-time.After(every):
		}

		for _, server := range u.status().Servers {
			if server.State != "ok" {
				u.t.Errorf("%v into %s, server %d is %s: %s", time.Since(start), arguments[0], server.Server, server.State, server.Reason)
			}
		}
	}
}

// throughLine puts and gets a file, and returns the shares of the line that the shards and the file took.
func throughLine(u *user, line *faults.Line, size int, every time.Duration) (up, down float64) {
	source, out := filepath.Join(u.t.TempDir(), "f"), filepath.Join(u.t.TempDir(), "out")
	want := randomFile(u.t, source, 1, size)

	_, putTime := u.watched(every, "put", source, "f")
	must(u.t, os.RemoveAll(filepath.Join(u.home, "cache")))
	got, getTime := u.watched(every, "get", "f", out)
	wantFile(u.t, out, want)

	u.t.Logf("put took %v, and get %v for %d bytes, avoiding %v", putTime, getTime, got.BytesRead, got.AvoidedServers)
	return float64(u.status().StoredBytes) / putTime.Seconds() / float64(line.Up), float64(size) / getTime.Seconds() / float64(line.Down)
}

func TestASlowLineRaisesNoAlarm(t *testing.T) {
	t.Parallel()

	line := &faults.Line{Up: 2 * megabit, Down: 16 * megabit, Delay: 100 * time.Millisecond}
	u := behind(t, line, "swift", "s3", "sftp", "agent")

	// The upload outlasts a probe's patience.
	throughLine(u, line, 3*mib/2, 2*time.Second)
	u.run(0, "sync")
}

func BenchmarkHomeLine(b *testing.B) {
	for _, kinds := range [][]string{{"swift", "s3", "sftp", "agent"}, {"sftp", "sftp", "sftp", "sftp"}, {"rclone", "rclone", "rclone", "rclone"}} {
		b.Run(strings.Join(slices.Compact(slices.Clone(kinds)), ","), func(b *testing.B) {
			line := &faults.Line{Up: 2 * megabit, Down: *lineDown * megabit, Delay: 100 * time.Millisecond}
			up, down := throughLine(behind(b, line, kinds...), line, *lineSize*mib, 20*time.Second)

			b.ReportMetric(100*up, "%up")
			b.ReportMetric(100*down, "%down")
		})
	}
}
