package health

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/units"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers/placement"
)

// State is a server's state, in the words that users see.
type State string

// The states of a server.
const (
	OK          State = "ok"
	Unproven    State = "unproven"
	Damaged     State = "damaged"
	Blank       State = "blank"
	Unreachable State = "unreachable"
)

// States lists them all.
var States = []State{OK, Unproven, Damaged, Blank, Unreachable}

// Level is how urgently an archive needs its owner.
type Level string

// The levels, from best to worst.
const (
	Good    Level = "good"
	Reduced Level = "reduced"
	Danger  Level = "danger"
)

// ServerVerdict is one server's state, and why.
type ServerVerdict struct {
	State  State
	Reason string
	Full   bool

	sound    bool // it is known to hold all its shards
	whole    bool // and the catalog too
	readable bool
	remedy   remedy
}

// Verdict is what the evidence comes to.
type Verdict struct {
	Evidence Evidence
	Servers  []ServerVerdict
	// Bad are the servers whose state is not ok.
	Bad segment.ServerSet
	// CanLose is how many more servers can fail now without any loss.
	CanLose int

	Level    Level
	Headline string
	Margin   string // a sentence on how much more can fail

	// Advice is what to do, the most urgent first.
	Advice []Advice
}

// Judge weighs the evidence.
func Judge(e Evidence) Verdict {
	v := Verdict{Evidence: e, Servers: make([]ServerVerdict, len(e.Servers))}
	standIns := e.hasStandIns()

	for _, i := range e.members().Indexes() {
		if v.Servers[i] = judgeServer(e.Servers[i], e.Pending, standIns); v.Servers[i].State != OK {
			v.Bad = v.Bad.With(i)
		}
	}

	var readable bool
	if v.CanLose, readable = v.margins(); v.CanLose < 0 || len(e.LostFiles) > 0 || e.Role == Superseded {
		v.CanLose = 0
	}

	v.sumUp(readable)
	v.Advice = v.advise()
	return v
}

func judgeServer(s Server, pending, standIns bool) ServerVerdict {
	switch {
	case s.Answer == NoAnswer:
		return ServerVerdict{State: Unreachable, Reason: s.Cause, remedy: bringBack}
	case s.Answer == NoArchive && s.Unmounted != "":
		return ServerVerdict{State: Blank, Reason: "its disk is not mounted at " + s.Unmounted, remedy: plugIn}
	case s.Answer == NoArchive:
		return ServerVerdict{State: Blank, Reason: s.Cause, remedy: rebuild}
	case s.ReadRefusal != "":
		return ServerVerdict{State: Unreachable, Reason: "it refuses reads: " + s.ReadRefusal, remedy: bringBack}
	}

	lack := s.lack()
	v := ServerVerdict{State: OK, readable: true, sound: s.Proven && s.BadShards == 0 && !s.Uncommitted && !s.Lied}
	v.whole = v.sound && lack == ""

	// A write that failed matters only while there is something to write.
	writesMatter := lack != "" || pending
	switch v.Full = s.Full && writesMatter; {
	case v.Full && lack != "":
		v.State, v.Reason, v.remedy = Damaged, "it is full; "+lack, makeRoom
	case !s.Full && s.WriteRefusal != "" && writesMatter:
		v.State, v.Reason, v.remedy = Unreachable, "it refuses writes: "+s.WriteRefusal, bringBack
	case lack != "" && s.withoutHopeless().lack() == "":
		v.State, v.Reason = Damaged, lack
	case lack != "":
		v.State, v.Reason, v.remedy = Damaged, lack, rebuild
	case s.Lied:
		v.State, v.Reason, v.remedy = Damaged, "its agent computed a wrong answer", replaceAgent
	case !s.Proven:
		v.State, v.Reason, v.remedy = Unproven, "what it holds has yet to be compared with the catalog", compare
	case v.Full && standIns:
		v.Reason = "it is full, and others stand in"
	case v.Full:
		v.Reason, v.remedy = "it is full", makeRoom
	}
	return v
}

func (s Server) withoutHopeless() Server {
	s.BadShards -= s.Hopeless
	return s
}

// lack says what a server is known not to have.
func (s Server) lack() string {
	switch {
	case s.Answer == DescriptorDamaged:
		return s.Cause
	case s.BadShards > 0:
		return units.Count(s.BadShards, "shard") + " missing or damaged"
	case s.CatalogGaps:
		return "its copy of the catalog is incomplete"
	case s.Uncommitted:
		return "its repair is not committed yet"
	default:
		return ""
	}
}

func (v *Verdict) sumUp(readable bool) {
	e := v.Evidence

	margin := "No more servers can be lost."
	if v.CanLose > 0 {
		margin = units.Count(v.CanLose, "more server") + " can be lost."
	}
	if e.Groups != (placement.Groups{}) {
		margin += " A group counts as one."
	}
	if e.LostSegments > 0 && !v.lostNow() {
		margin += " Some earlier versions are lost, until gc drops them."
	}

	set := func(level Level, headline, margin string) { v.Level, v.Headline, v.Margin = level, headline, margin }
	switch {
	case e.KeyReplaced && e.Role != Pinned:
		set(Danger, "Another home has replaced the key", "This one is out of date.")
	case e.Role == Superseded:
		set(Danger, "Another home has taken over writing", "This one is read-only and out of date.")
	case !readable:
		set(Danger, "Too few servers answer", fmt.Sprintf("Reading needs %d of them.", cmp.Or(e.Layout.Need, e.Need)))
	case v.lostNow():
		set(Danger, "Some data is lost", "`fmsrfs fsck` lists the files.")
	case v.CanLose == 0 && v.Bad != 0 && v.Bad == v.withRemedy(compare):
		set(Reduced, "Redundancy is unproven", "Too few servers have been compared with the catalog.")
	case v.CanLose == 0:
		set(Danger, "No redundancy is left", margin)
	case v.Bad != 0 || e.DegradedSegments > 0 || e.astray():
		set(Reduced, "Redundancy is reduced", margin)
	case e.UploadError != "" || v.withRemedy(makeRoom) != 0:
		set(Reduced, "Uploads are failing", margin)
	case e.Rotating:
		set(Reduced, "The key's rotation is unfinished", margin)
	case e.Forks > 0:
		set(Reduced, "The log is forked", margin)
	case e.PassphraseLost:
		set(Reduced, "The passphrase no longer opens the archive", margin)
	case e.PassphraseChanged:
		set(Reduced, "Another home has changed the passphrase", margin)
	case e.BackupOverdue:
		set(Reduced, "The backup is overdue", margin)
	case e.LocksShort() != 0:
		set(Reduced, "The locks need extending", margin)
	default:
		set(Good, "Healthy", margin)
	}
}

// lostNow reports a loss beyond that of earlier versions. An auditor cannot tell the two apart.
func (v Verdict) lostNow() bool {
	e := v.Evidence
	return len(e.LostFiles)+len(e.Notices) > 0 || (e.Role == Auditor && e.LostSegments > 0)
}

// Err is the verdict as a command's outcome: nil, or an error of the kind that decides the
// exit code, with the advice in its text.
func (v Verdict) Err() error {
	var problems []string
	e, kind := v.Evidence, errkind.ErrDegraded

	if v.lostNow() {
		kind = segment.ErrLost
		problems = v.losses()
	}
	for _, i := range v.Bad.Indexes() {
		problems = append(problems, fmt.Sprintf("server %d is %s (%s)", e.Servers[i].Number, v.Servers[i].State, v.Servers[i].Reason))
	}
	if e.KeyReplaced && e.Role != Pinned {
		problems = append(problems, "the archive's key has been replaced, so this is an old state")
	}
	if e.astray() {
		problems = append(problems, "some shards are on servers that the archive no longer has")
	}
	if e.Forks > 0 {
		problems = append(problems, "the log is forked")
	}

	if e.PassphraseLost {
		problems = append(problems, "no server has a good copy of the key that the passphrase opens")
	}

	if len(problems) == 0 {
		return nil
	}
	return fmt.Errorf("%w: %s; %s", kind, strings.Join(problems, "; "), v.AdviceText())
}

func (v Verdict) losses() (problems []string) {
	e := v.Evidence

	if e.Role == Auditor {
		return []string{"it affects " + units.Count(e.LostSegments, "segment")}
	}
	if len(e.LostFiles) > 0 {
		problems = append(problems, fmt.Sprintf("it affects %s, such as %q", units.Count(len(e.LostFiles), "file"), e.LostFiles[0]))
	}
	for _, notice := range e.Notices {
		problems = append(problems, notice.String())
	}
	return problems
}

func (n Notice) String() string {
	const named = 5

	text := fmt.Sprintf("on %s, %s", n.Time.Format(time.DateOnly), n.Cause)
	if len(n.Files) == 0 {
		return text + ", and the files are not known"
	}

	quoted := fmt.Sprintf("%q", n.Files[:min(len(n.Files), named)])
	if text += ", affecting " + quoted[1:len(quoted)-1]; len(n.Files) > named {
		text += fmt.Sprintf(" and %d more", len(n.Files)-named)
	}
	return text
}
