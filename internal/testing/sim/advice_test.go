package sim

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/fmsrfs/fmsrfs/archive"
)

// maxAdvice is how many advised commands may lie between the last accident and health.
const maxAdvice = 5

var advised = regexp.MustCompile("`fmsrfs ([^`]+)`")

// adviceIn returns the commands that an error names.
func adviceIn(err error) (commands []string) {
	if err != nil {
		for _, match := range advised.FindAllStringSubmatch(err.Error(), -1) {
			if match[1] != "init" { // the user knows that there is an archive
				commands = append(commands, match[1])
			}
		}
	}
	return commands
}

// follow runs an advised command, with what the user has noted: the key and the addresses.
func (w *world) follow(m *machine, s step, command string) error {
	words := strings.Fields(command)
	has := func(flag string) bool { return slices.Contains(words, flag) }

	switch words[0] {
	case "sync":
		return w.sync(m, s)
	case "fsck":
		return w.fsck(m, s, archive.CheckOptions{Full: has("--full"), Repair: has("--repair")})
	case "gc":
		if has("forever") {
			return w.gc(m, s, archive.Forever)
		}
		return w.gc(m, s, 0)
	case "recover":
		return w.recover(m, s, slices.Clone(w.urls), has("--force"))
	case "repair":
		return w.repair(m, s, w.targetsIn(words))
	case "key":
		return w.passwd(m, s)
	case "reshape":
		return w.reshape(m, s, archive.ReshapeOptions{})
	case "server":
		return w.followServer(m, s, words[1:])
	case "edit":
		return os.WriteFile(filepath.Join(m.dir, "config.toml"), m.settings, 0o600)
	case "acknowledge":
		return w.acknowledge(m, has("--remove"))
	default:
		return fmt.Errorf("the simulator does not run %s", words[0])
	}
}

func (w *world) followServer(m *machine, s step, words []string) error {
	var numbers []int
	for _, word := range words {
		if number, err := strconv.Atoi(word); err == nil {
			numbers = append(numbers, number)
		}
	}

	if len(numbers) == 0 {
		w.addServers(m, step{})
		return nil
	}
	return w.removeServers(m, s, archive.RemoveServersOptions{Servers: numbers})
}

func (w *world) targetsIn(words []string) (targets []archive.RepairTarget) {
	for i, word := range words {
		if number, err := strconv.Atoi(word); err == nil && words[i-1] == "--server" {
			targets = append(targets, archive.RepairTarget{Server: number})
		} else if word == "--to" && len(targets) > 0 {
			targets[len(targets)-1].To = w.newPlace()
		}
	}
	return targets
}

// acknowledge gives up what was written in a home and never synced. What was promised stays so.
func (w *world) acknowledge(m *machine, remove bool) error {
	// A clone has the files of its original, so it may be the one to report them.
	status, _ := m.status(false)
	for _, other := range w.homes {
		maps.DeleteFunc(other.owed, func(c *content, _ bool) bool {
			return remove && slices.ContainsFunc(status.LostFiles, func(name string) bool { return c.names[name] })
		})
	}

	m.forget()
	w.forgetStored()
	return m.do("acknowledge", func(ctx context.Context, a *archive.Archive) error { return acknowledge(ctx, a, remove) })
}

// converge ends the accidents, and confirms that the advice leads to health.
func (w *world) converge() {
	w.endTroubles()
	for _, m := range w.homes {
		m.edit(func() { m.killAt = 0 })
		m.close()
	}

	m := w.homes[0]
	if w.tooLittleLeft() {
		return
	}

	sync := func() error { return w.sync(m, step{}) }
	full := func() error { return w.fsck(m, step{}, archive.CheckOptions{Full: true}) }

	if !w.heal(m, sync) {
		return
	}
	if w.rotten {
		healed := w.heal(m, full)
		if w.rotten = false; !healed || !w.heal(m, sync) {
			return
		}
	}

	if err := full(); err != nil {
		w.fail("no false alarm", "%v", err)
	}
	w.followHints(m)

	// A rival's takeover may show only at this home's next commit. The recover that it calls for forgets the locks.
	if status, _ := m.status(false); status.ReadOnly {
		if !w.heal(m, sync) {
			return
		}
		w.followHints(m)
	}
	if w.spread && !w.heal(m, sync) {
		return
	}
	if status, _ := m.status(true); status.CanLose < w.spare() || (status.CanLose > w.spare() && !w.spread) || alarm(status) != "" {
		w.fail("no false alarm", "can_lose is %d: %s", status.CanLose, alarm(status))
	}
	w.checkFollowers(m)
}

// followHints takes the advice about what fails no command: locks that are due, a passphrase that another home
// has set, and a change that is unfinished.
func (w *world) followHints(m *machine) {
	status, _ := m.status(false)
	for _, advice := range status.Advice {
		switch advice.Command {
		case "gc", "gc --keep forever":
			_ = w.gc(m, step{}, archive.Forever)
		case "key passwd":
			_ = w.passwd(m, step{})
		default:
			if strings.HasPrefix(advice.Text, "to finish") {
				_ = w.follow(m, step{}, "reshape")
			}
		}
	}
}

// tooLittleLeft reports whether more servers were harmed than the code bears, and it cost a part of the catalog.
// A degraded write, which no sync has completed, bears one fewer.
func (w *world) tooLittleLeft() bool {
	return (w.overrun || (w.troubled && len(w.harmed) > 0 && len(w.harmed) == w.spare())) && w.recovered(w.picture(), w.urls, nil).err != nil
}

// heal follows advice until a check passes. It is false if that cannot be.
func (w *world) heal(m *machine, check func() error) bool {
	var tried []string

	for err := check(); err != nil; {
		advice := adviceIn(err)
		if len(advice) == 0 && m.settings != nil && strings.Contains(err.Error(), "config.toml: ") {
			advice = []string{"edit"}
		}

		// Files of which too little is left take two more: one to look again, and one to give them up.
		limit := maxAdvice
		if errors.Is(err, archive.ErrLost) && len(w.recovered(w.picture(), w.urls, nil).unreadable) > 0 {
			limit += 2
		}
		if len(advice) == 0 || len(tried) >= limit {
			// A server that gets its descriptor back can show a commit whose parent is lost everywhere.
			if (errors.Is(err, archive.ErrReadOnly) || strings.Contains(err.Error(), "no server has a good copy of")) && w.tooLittleLeft() {
				return false
			}
			w.fail("the advice leads to health", "after %q: %v", tried, err)
		}

		// The user goes for the first command, unless another has been tried less often.
		times := func(command string) int {
			return len(slices.DeleteFunc(slices.Clone(tried), func(other string) bool { return other != command }))
		}
		next := slices.MinFunc(advice, func(a, b string) int { return cmp.Compare(times(a), times(b)) })
		tried = append(tried, next)
		for _, other := range w.homes {
			if other == m || other.follows || !strings.Contains(err.Error(), next+"` in the writer's home") {
				continue
			}
			if concluded(w.follow(other, step{}, next)) && !w.heal(other, func() error { return w.sync(other, step{}) }) {
				return false
			}
		}
		if err = w.follow(m, step{}, next); len(adviceIn(err)) == 0 {
			err = check()
		}
	}
	return true
}

// checkFollowers confirms that each one catches up, or says that it cannot.
func (w *world) checkFollowers(writer *machine) {
	for _, m := range w.homes {
		if !m.follows || m.open() != nil {
			continue
		}

		time.Sleep(time.Second)
		status, ok := m.status(true)
		if !ok || alarm(status) != "" || w.newestIn(urlsOf(status)...) <= status.Commit {
			continue
		}

		// Old places that a move could not tell look like an archive that has fallen quiet.
		if w.unfinished && !slices.ContainsFunc(urlsOf(status), func(url string) bool { return slices.Contains(w.urls, url) }) {
			continue
		}

		for name, want := range writer.expected {
			if data, err := readFile(m.ctx, m.archive, name); want != nil && !bytes.Equal(data, want.data) {
				w.fail("a follower catches up or says so", "at commit %d on %v, %s is not %v: %v", status.Commit, status.Servers, name, want, err)
			}
		}
	}
}
