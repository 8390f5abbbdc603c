package health

import (
	"fmt"
	"slices"
	"strings"

	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// Advice is one step back towards health.
type Advice struct {
	// Text leads up to the command, as in "to rebuild it, run". It is a whole sentence if there is none.
	Text string
	// Command is the arguments of fmsrfs. URL in it stands for a new, empty place.
	Command string
	// Elsewhere means that the command is for another home.
	Elsewhere bool
}

// remedy is what a server needs.
type remedy int

const (
	none remedy = iota
	compare
	rebuild
	plugIn
	bringBack
	makeRoom
	replaceAgent
)

func (v Verdict) withRemedy(wanted remedy) (set segment.ServerSet) {
	for i, server := range v.Servers {
		if server.remedy == wanted {
			set = set.With(i)
		}
	}
	return set
}

// AdviceText returns the advice in one line.
func (v Verdict) AdviceText() string {
	steps := make([]string, len(v.Advice))
	for i, step := range v.Advice {
		if steps[i] = step.Text; step.Command != "" {
			steps[i] += " `fmsrfs " + step.Command + "`"
		}
	}
	return strings.Join(steps, "; ")
}

// TakeOverAgain is the advice to a home that was superseded.
var TakeOverAgain = Advice{Text: "to make this home the writer again, with the files that it had not uploaded, run", Command: "recover"}

// IfStolen is what to do if another home's doings, after a commit, were not the owner's.
func IfStolen(commit uint64) string {
	return fmt.Sprintf("but if the other home is not yours, the key is stolen: run no gc, and before any locks end, "+
		"get the files with `recover --at %d` into a new home", commit)
}

func (v Verdict) advise() (steps []Advice) {
	e := v.Evidence
	add := func(needed bool, text, command string) {
		if needed {
			steps = append(steps, Advice{Text: text, Command: command})
		}
	}

	if e.KeyReplaced && e.Role != Auditor && e.Role != Pinned {
		command := "recover --key-file FILE"
		if e.Role == Follower {
			command += " --read-only"
		}
		return []Advice{{Text: "to go on with the new key, run", Command: command}, {Text: IfStolen(e.Commit)}}
	}

	switch trouble := v.Bad != 0 || v.lostNow(); e.Role {
	case Superseded:
		return []Advice{TakeOverAgain, {Text: IfStolen(e.Commit)}}
	case Auditor:
		add(trouble, "tell the archive's owner", "")
		return steps
	case Pinned:
		add(trouble, "this home cannot repair the past, so copy its files into a new archive", "")
		return steps
	case Follower:
		add(v.withRemedy(compare) != 0, "to compare the servers with the catalog, run", "fsck")
		if v.Bad&^v.withRemedy(compare) != 0 || v.lostNow() {
			steps = append(steps, Advice{"this home only follows the archive, so in the writer's home run", "fsck --repair", true})
		}
		return steps
	}

	// A server that comes back may hold what is lost, so that goes first.
	away, unplugged, full, inPlace := v.withRemedy(bringBack), v.withRemedy(plugIn), v.withRemedy(makeRoom), v.withRemedy(rebuild)
	add(unplugged != 0, "mount the disk of "+e.serverList(unplugged)+", and run", "sync")
	add(away != 0, "bring "+e.serverList(away)+" back, and run", "sync")
	add(full != 0, "to make room on "+e.serverList(full)+", remove what you can spare, and run", "gc --keep 0")
	add(inPlace != 0, "to rebuild what is missing or damaged, run", "repair"+e.flags(inPlace, ""))
	add(away|unplugged|full != 0, "to replace "+e.serverList(away|unplugged|full)+" instead, run", "repair"+e.flags(away|unplugged|full, " --to URL"))
	dispensable, leaving := away|unplugged|full, e.where(func(s Server) bool { return s.Leaving })
	add(dispensable != 0 && e.Layout.Servers > 0 && (e.where(func(s Server) bool { return !s.Leaving })&^dispensable).Len() >= e.Layout.Servers,
		"to do without "+e.serverList(dispensable)+", run", "server remove"+e.each(dispensable, " %d"))
	add(v.withRemedy(replaceAgent) != 0, "check or replace the agent of "+e.serverList(v.withRemedy(replaceAgent)), "")
	add(v.withRemedy(compare) != 0, "to compare the servers with the catalog, run", "sync")
	add(e.Forks > 0, "to take in the files of the other side, run", "sync")
	add(e.Rotating, "to finish replacing the key, run", "sync")
	add(e.Unswept && e.Outdated == 0, "to delete what the former key opens, run", "gc --keep forever")
	add(e.astray(), "to rebuild the shards of servers that are gone, run", "reshape")
	add(leaving != 0, "to finish removing "+e.serverList(leaving)+", run", "server remove"+e.each(leaving, " %d"))
	add(e.Outdated > 0, "to finish recoding "+units.Count(e.Outdated, "segment")+", run", "reshape")
	add(e.Outdated == 0 && e.crowded(), "to spread the shards over more groups, run", "reshape")
	add(e.PassphraseLost, "to set a passphrase again, run", "key passwd")

	add(e.PassphraseChanged && !e.PassphraseLost, "if another home of yours has not changed the passphrase, the key is stolen; to set it here, run", "key passwd")
	add(len(e.LostFiles) > 0 && slices.ContainsFunc(e.Servers, func(s Server) bool { return s.KeepsVersions }),
		fmt.Sprintf("a bucket keeps what was deleted there, so first try `recover --at %d` into a new home", e.Commit), "")
	add(len(e.LostFiles) > 0 && v.Bad.Len() >= e.members().Len()-1,
		"if the servers were restored from a backup, `recover --at WHEN` into a new home gives the archive as it was then", "")
	add(len(e.LostFiles) > 0, "copy the lost files in again; to list them, and look at them once more, run", "fsck --repair")
	add(len(e.LostFiles) > 0, "to give them up, run", "acknowledge --remove")
	add(len(e.Notices) > 0, "copy in again what is missing, and run", "acknowledge")
	add(e.LocksShort() != 0, "to extend the locks on "+e.serverList(e.LocksShort())+", run", "gc")
	add(e.BackupOverdue && e.LastSeries == "", "the last complete backup is too old; find out why, and run it again", "")
	add(e.BackupOverdue && e.LastSeries != "",
		fmt.Sprintf("the last complete backup of %q is too old; run it again, or list it under backup_retired in config.toml", e.LastSeries), "")
	return steps
}

func (e Evidence) flags(servers segment.ServerSet, each string) string {
	return e.each(servers, " --server %d"+each)
}

func (e Evidence) each(servers segment.ServerSet, format string) (text string) {
	for _, number := range e.Numbers(servers) {
		text += fmt.Sprintf(format, number)
	}
	return text
}

func (e Evidence) serverList(servers segment.ServerSet) string {
	return units.Numbered("server", e.Numbers(servers))
}
