package health

import (
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers/placement"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

func whole(edit func(*Evidence)) Evidence {
	e := Evidence{Need: 2, Servers: slices.Repeat([]Server{{Proven: true}}, 4)}
	edit(&e)

	e.Spreads = append(e.Spreads, Spread{Holders: 0b1111, Need: 2})
	for i := range e.Servers {
		e.Servers[i].Number = i + 1
	}
	return e
}

func TestJudge(t *testing.T) {
	first := func(s Server) func(*Evidence) { return func(e *Evidence) { e.Servers[0] = s } }

	for name, c := range map[string]struct {
		edit    func(*Evidence)
		state   State
		canLose int
		level   Level
		kind    error
		command string
	}{
		"whole":        {func(*Evidence) {}, OK, 2, Good, nil, ""},
		"never seen":   {first(Server{}), Unproven, 1, Reduced, errkind.ErrDegraded, "sync"},
		"a bad shard":  {first(Server{Proven: true, BadShards: 1}), Damaged, 1, Reduced, errkind.ErrDegraded, "repair --server 1"},
		"a gap":        {first(Server{Proven: true, CatalogGaps: true}), Damaged, 1, Reduced, errkind.ErrDegraded, "repair --server 1"},
		"wiped":        {first(Server{Answer: NoArchive}), Blank, 1, Reduced, errkind.ErrDegraded, "repair --server 1"},
		"unplugged":    {first(Server{Answer: NoArchive, Unmounted: "/mnt"}), Blank, 1, Reduced, errkind.ErrDegraded, "sync"},
		"away":         {first(Server{Answer: NoAnswer, Proven: true}), Unreachable, 1, Reduced, errkind.ErrDegraded, "sync"},
		"no reads":     {first(Server{Proven: true, ReadRefusal: "cap"}), Unreachable, 1, Reduced, errkind.ErrDegraded, "sync"},
		"idly full":    {first(Server{Proven: true, Full: true}), OK, 2, Good, nil, ""},
		"full, behind": {first(Server{Proven: true, Full: true, BadShards: 1}), Damaged, 1, Reduced, errkind.ErrDegraded, "gc --keep 0"},
		"full, with files waiting": {
			func(e *Evidence) { e.Servers[0].Full, e.Pending = true, true }, OK, 2, Reduced, nil, "gc --keep 0",
		},
		"two wiped": {
			func(e *Evidence) { e.Servers[0].Answer, e.Servers[3].Answer = NoArchive, NoArchive },
			Blank, 0, Danger, errkind.ErrDegraded, "repair --server 1 --server 4",
		},
		"a lost file": {
			func(e *Evidence) { e.LostFiles, e.Servers[0].BadShards, e.Servers[0].Hopeless = []string{"f"}, 1, 1 },
			Damaged, 0, Danger, segment.ErrLost, "fsck --repair",
		},
		"a lost change":   {func(e *Evidence) { e.Notices = []Notice{{}} }, OK, 2, Danger, segment.ErrLost, "acknowledge"},
		"a fork":          {func(e *Evidence) { e.Forks = 1 }, OK, 2, Reduced, errkind.ErrDegraded, "sync"},
		"no wrapped key":  {func(e *Evidence) { e.PassphraseLost = true }, OK, 2, Reduced, errkind.ErrDegraded, "key passwd"},
		"a former writer": {func(e *Evidence) { e.Role = Superseded }, OK, 0, Danger, nil, "recover"},
	} {
		v := Judge(whole(c.edit))

		command := ""
		if len(v.Advice) > 0 {
			command = v.Advice[0].Command
		}
		if v.Servers[0].State != c.state || v.CanLose != c.canLose || v.Level != c.level || !errors.Is(v.Err(), c.kind) || command != c.command {
			t.Errorf("%s: %s, can lose %d, %s, advice %q, error %v", name, v.Servers[0].State, v.CanLose, v.Level, command, v.Err())
		}
	}
}

func TestNoFurtherFaultImprovesTheVerdict(t *testing.T) {
	faults := []func(*Server){
		func(s *Server) { s.Proven = false },
		func(s *Server) { s.Answer = NoAnswer },
		func(s *Server) { s.BadShards++ },
		func(s *Server) { s.CatalogGaps = true },
		func(s *Server) { s.Uncommitted = true },
		func(s *Server) { s.ReadRefusal = "no" },
		func(s *Server) { s.WriteRefusal = "no" },
		func(s *Server) { s.Lied = true },
	}
	random := rand.New(rand.NewPCG(testenv.Seed(t), 0))

	for range 500 {
		e := whole(func(e *Evidence) { e.Pending = random.IntN(2) == 0 })

		for range 6 {
			before := Judge(e)
			faults[random.IntN(len(faults))](&e.Servers[random.IntN(4)])

			if after := Judge(e); after.CanLose > before.CanLose || before.Bad&^after.Bad != 0 || (after.Bad != 0 && len(after.Advice) == 0) {
				t.Fatalf("%+v gave %+v", e, after)
			}
		}
	}
}

func TestALossEndsWhenAShardComesBack(t *testing.T) {
	at := catalog.Location{Offset: 10, Length: 5}

	s := Segment{Shards: Shards{Spread: Spread{Holders: 0b1111, Need: 2}}}
	s.Found(0b0011, 0b0100)
	if s.Lose(at, s.Absent); !s.Loses(at) || s.Loses(catalog.Location{Offset: 15, Length: 5}) || s.Gone(0) || !s.Gone(0b1000) {
		t.Fatalf("got %+v", s)
	}

	// An altered shard is there too, and stays bad.
	if s.Saw(0b0101); s.Loses(at) || s.Bad != 0b0110 {
		t.Errorf("got %+v", s)
	}
	if !CanLeanOn(s.Shards, false, 0) || CanLeanOn(s.Shards, false, 0b0001) || CanLeanOn(Shards{}, true, 0) {
		t.Error("a new file needs k good shards, and no loss")
	}
}

func TestCanLoseGoesByTheWeakestSegmentAndByGroups(t *testing.T) {
	for name, c := range map[string]struct {
		groups  placement.Groups
		away    segment.ServerSet
		canLose int
	}{
		"whole":                      {canLose: 2},
		"one of each segment away":   {away: 0b100001, canLose: 1},
		"two of one segment away":    {away: 0b000011, canLose: 0},
		"a group within one segment": {groups: placement.Groups{"a", "a"}, canLose: 1},
		"a group across segments":    {groups: placement.Groups{0: "a", 5: "a"}, canLose: 2},
		"a group of three":           {groups: placement.Groups{"a", "a", "a"}, canLose: 0},
	} {
		e := Evidence{Need: 2, Groups: c.groups, Spreads: []Spread{{0b001111, 2}, {0b111100, 2}}}
		for i := range 6 {
			if e.Servers = append(e.Servers, Server{Number: i + 1, Proven: true}); c.away.Has(i) {
				e.Servers[i].Answer = NoAnswer
			}
		}

		if got := Judge(e).CanLose; got != c.canLose {
			t.Errorf("%s: can lose %d, not %d", name, got, c.canLose)
		}
	}
}
