//go:build linux

package e2e

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

const agentToken = "FMSRFS_AGENT_TOKEN=a token that only this test knows"

// serve starts an agent, and returns its URL and a function that kills it.
func serve(t testing.TB, store string, flags ...string) (url string, kill func()) {
	host := &user{t: t, env: []string{agentToken}}
	agent := host.command(context.Background(), append([]string{"serve", store, "--listen", "127.0.0.1:0", "--state", t.TempDir()}, flags...)...)
	agent.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}

	output, err := agent.StdoutPipe()
	must(t, err)
	must(t, agent.Start())

	kill = func() {
		_ = agent.Process.Kill()
		_ = agent.Wait()
	}
	t.Cleanup(kill)

	url, err = bufio.NewReader(output).ReadString('\n')
	must(t, err)
	return strings.TrimSpace(url), kill
}

// behindAgents moves an archive's servers behind agents, by editing its config.
func (u *user) behindAgents() (kills []func()) {
	config := filepath.Join(u.home, "config.toml")
	text, err := os.ReadFile(config)
	must(u.t, err)

	for _, store := range u.servers {
		url, kill := serve(u.t, store)
		text, kills = bytes.Replace(text, []byte(store+`"`), []byte(url+`"`), 1), append(kills, kill)
	}

	must(u.t, os.WriteFile(config, text, 0o600))
	u.env = append(u.env, agentToken)
	return kills
}

func (u *user) putRandom(name string, size int) []byte {
	source := filepath.Join(u.t.TempDir(), name)
	data := randomFile(u.t, source, testenv.Seed(u.t), size)
	u.run(0, "put", source, name)
	return data
}

func (u *user) wantStored(name string, want []byte) {
	u.t.Helper()
	out := filepath.Join(u.t.TempDir(), name)
	must(u.t, os.RemoveAll(filepath.Join(u.home, "cache")))
	u.run(0, "get", name, out)
	wantFile(u.t, out, want)
}

func overwriteShards(t *testing.T, server string) {
	shell(t, server, `for f in data/*/*; do dd if=/dev/urandom of=$f bs=4k seek=1 count=$(($(stat -c %s $f) / 8192)) conv=notrunc status=none; done`)
}

var confidentCheck = []string{"fsck", "--confidence", "0.99", "--damage", "1%"}

func TestAgentsUpgradeAnArchiveInPlace(t *testing.T) {
	u := newArchive(t, append(directories(t, 3), testenv.SwiftURL(t))...)
	want := u.putRandom("f", 12*mib)
	thin := u.fsck(confidentCheck)

	kills := u.behindAgents()
	sketched := u.fsck(confidentCheck)
	if sketched.BytesRead > 64*kib || thin.BytesRead < 10*mib || sketched.DetectionProbability < 0.99 {
		t.Errorf("a check read %d bytes with agents and %d without", sketched.BytesRead, thin.BytesRead)
	}

	if replenished := u.fsck(fullCheck); sketched.TokensLeft != thin.TokensLeft-1 || replenished.TokensLeft != thin.TokensLeft {
		t.Errorf("tokens: %d at first, %d after a check, %d after a full one", thin.TokensLeft, sketched.TokensLeft, replenished.TokensLeft)
	}

	overwriteShards(t, u.servers[1])
	u.fsck(confidentCheck, 2)
	u.run(0, "repair", "--server", "2")
	u.fsck(confidentCheck)

	kills[0]()
	kills[2]()
	u.fsck(confidentCheck, 1, 3)
	u.wantStored("f", want)
}

func TestServerSideRepairSparesTheOwnersLink(t *testing.T) {
	const size = 16 * mib

	for code, limit := range map[string]float64{"fmsr": 0.17, "rs": 0.22} {
		t.Run(code, func(t *testing.T) {
			u := newUser(t, directories(t, 12)...)
			u.run(0, append([]string{"init", "--code", code}, u.servers...)...)
			want := u.putRandom("f", size)
			kills := u.behindAgents()

			shell(t, u.servers[4], "rm -r ./*")
			repair := result[archive.RepairResult](u, 0, "repair", "--server", "5")
			if share := float64(repair.BytesRead) / size; share > limit || share < 0.1 {
				t.Errorf("the owner downloaded %.3f of the data, want at most %.2f", share, limit)
			}
			u.fsck(fullCheck)

			kills[0]()
			kills[11]()
			u.wantStored("f", want)
		})
	}
}

func TestAThirdPartyAudits(t *testing.T) {
	for _, agents := range []bool{false, true} {
		u := newArchive(t)
		if agents {
			u.behindAgents()
		}
		u.putRandom("secret-name", mib)

		file := filepath.Join(t.TempDir(), "credential")
		u.run(0, "audit", "export", file)
		auditor, audit := newUser(t), []string{"audit", "run", file, "--confidence", "0.99"}

		u.putRandom("later", mib)
		owners := u.status().Tokens
		first, second := auditor.fsck(audit), auditor.fsck(audit)
		if first.Segments != 2 || u.status().Tokens != owners || agents != (second.TokensLeft < first.TokensLeft) {
			t.Errorf("with agents %v, audits gave %+v and then %+v", agents, first, second)
		}

		overwriteShards(t, u.servers[2])
		auditor.fsck(audit, 3)
		u.run(0, "repair", "--server", "3", "--to", filepath.Join(t.TempDir(), "new"))
		u.run(0, "gc", "--keep", "0")
		auditor.fsck(audit)

		if _, err := os.Stat(auditor.home); err == nil {
			t.Error("the auditor needed a home")
		}
		auditor.run(1, "recover", "--key-file", file, u.servers[0], u.servers[1])
		if agents {
			wantReadOnlyToken(t, file)
		}
	}
}

func wantReadOnlyToken(t *testing.T, file string) {
	var credential struct {
		Servers []struct {
			URL   string `json:"url"`
			Token string `json:"agent_token"`
		} `json:"servers"`
	}
	text, err := os.ReadFile(file)
	must(t, errors.Join(err, json.Unmarshal(text, &credential)))

	server := credential.Servers[0]
	store, err := dial.Open(server.URL, dial.Options{Credentials: map[string]string{"FMSRFS_AGENT_TOKEN": server.Token}})
	must(t, err)
	defer store.Close()

	_, err = store.Get(t.Context(), "fmsrfs-archive", 0, make([]byte, 1))
	if err != nil || store.Put(t.Context(), "new", nil) == nil || store.Delete(t.Context(), "fmsrfs-archive") == nil {
		t.Errorf("the auditor's token must read and not write; reading gave %v", err)
	}
}

func TestAnArchiveWorksOnAppendOnlyAgents(t *testing.T) {
	stores := directories(t, 3)
	u := newUser(t)
	u.env = []string{agentToken}
	for _, store := range stores {
		url, _ := serve(t, store, "--append-only")
		u.servers = append(u.servers, url)
	}

	u.run(0, append([]string{"init"}, u.servers...)...)
	want := u.putRandom("f", mib)
	overwriteShards(t, stores[0])
	u.run(0, "fsck", "--full", "--repair")

	u.run(1, "gc", "--keep", "0")
	u.recovered(u.servers...).wantStored("f", want)
}
