package reshape_test

import (
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/testing/faults"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
)

// add gives the archive new directories. h.URLs stays by number.
func add(t *testing.T, h *rig.Home, count int, o archive.AddOptions) {
	t.Helper()
	for range count {
		o.URLs = append(o.URLs, t.TempDir())
	}

	rig.Must(t, rig.Err(h.AddServers(h.Ctx, o)))
	h.URLs = append(h.URLs, o.URLs...)
}

func remove(h *rig.Home, numbers ...int) (archive.ReshapeResult, error) {
	return h.RemoveServers(h.Ctx, archive.RemoveServersOptions{Servers: numbers})
}

func filled(t *testing.T, servers int, o archive.InitOptions) (*rig.Home, rig.Files) {
	h, files := rig.NewWith(t, servers, o), make(rig.Files)
	for _, name := range []string{"a", "b", "c", "d", "e", "f"} {
		files[name] = h.Store(name, 400<<10)
	}

	h.Synced()
	return h, files
}

func configure(t *testing.T, h *rig.Home, edit func(number int, s *config.Server)) {
	t.Helper()
	path := filepath.Join(h.Dir, config.FileName)

	settings, err := config.Load(path)
	for i := range settings.Servers {
		edit(i+1, &settings.Servers[i])
	}

	rig.Must(t, errors.Join(err, config.Write(path, settings)))
	h.Open()
}

func shards(h *rig.Home, number int) (size int64) {
	for _, server := range h.State().Servers {
		if server.Server == number {
			size = server.StoredBytes
		}
	}
	return size
}

func TestAWorkingServerIsCopiedAndADeadOneRebuilt(t *testing.T) {
	h, files := filled(t, 4, archive.InitOptions{})
	held, data := shards(h, 1), h.State().DataBytes
	rig.WantError(t, rig.Err(remove(h, 1)), archive.ErrInvalid, "server add")

	add(t, h, 2, archive.AddOptions{})
	if len(h.Objects(5, "data/*/*"))+len(h.Objects(6, "data/*/*")) > 0 {
		t.Fatal("adding a server has moved data")
	}

	copied, err := remove(h, 1)
	if err != nil || copied.BytesRead > held*11/10 || len(copied.Left) != 1 || copied.Left[0].Bytes < held {
		t.Fatalf("it held %d: %+v, %v", held, copied, err)
	}

	h.Away(2)
	rebuilt, err := remove(h, 2)
	if err != nil || rebuilt.BytesRead > data*8/10 || rebuilt.CanLose != 2 || rebuilt.Left[0].Listed {
		t.Fatalf("of %d: %+v, %v", data, rebuilt, err)
	}

	// The old address leads to the new servers, which alone have it all.
	h.Synced()
	h.Away(3, 4)
	h.Recovered(archive.RecoverOptions{URLs: h.URLs[:1], ReadOnly: true}).Holds(files)

	h.Back()
	if add(t, h, 1, archive.AddOptions{}); h.State().Servers[4].Server != 7 {
		t.Errorf("got %+v", h.State().Servers)
	}
}

func TestServersCanBeAddedWhenTooFewAreLeftForACommit(t *testing.T) {
	h, files := filled(t, 4, archive.InitOptions{})
	h.Away(1, 2)
	files["pending"] = h.Store("pending", 1000)

	add(t, h, 2, archive.AddOptions{})
	rig.Must(t, rig.Err(remove(h, 1, 2)))
	h.Synced()

	h.Away(3, 4)
	h.Recovered(archive.RecoverOptions{URLs: h.URLs[4:], ReadOnly: true}).Holds(files)
}

func TestAServerThatMayHoldTheOnlyCopyStaysUnlessForced(t *testing.T) {
	h, files := filled(t, 4, archive.InitOptions{})
	add(t, h, 1, archive.AddOptions{})

	h.Erase("data", 2, 3)
	h.Away(1)
	rig.WantError(t, rig.Err(remove(h, 1)), nil, "--cancel")

	h.Back()
	rig.Must(t, rig.Err(h.RemoveServers(h.Ctx, archive.RemoveServersOptions{Servers: []int{1}, Cancel: true})))
	rig.Must(t, h.Rebuild(2, 3))
	if h.Synced(); h.State().Servers[0].Leaving {
		t.Error("it is still leaving")
	}
	h.Follower().Holds(files)
}

func TestOthersStandInForAServerThatIsAwayOrFull(t *testing.T) {
	for name, trouble := range map[string]faults.Hook{
		"away": faults.Fail(faults.ErrInjected),
		"full": faults.Only(faults.Put, "data/", faults.Fail(cloudio.ErrFull)),
	} {
		h := rig.NewWith(t, 5, archive.InitOptions{Width: 4})
		h.Trouble(trouble, 1)
		files := rig.Files{"f": h.Store("f", 1<<20)}

		if err := h.TrySync(); errors.Is(err, archive.ErrDegraded) != (name == "away") || h.State().DegradedSegments > 0 {
			t.Fatalf("%s: %v, %+v", name, err, h.State())
		}

		h.Away(1, 2, 3)
		h.Recovered(archive.RecoverOptions{URLs: h.URLs[3:], ReadOnly: true}).Holds(files)
	}
}

func TestCapacitiesAreKeptAndUsed(t *testing.T) {
	const unit = 2 << 20

	h := rig.NewWith(t, 8, archive.InitOptions{Width: 4, Need: 1})
	configure(t, h, func(number int, s *config.Server) { s.Capacity = int64(number) * unit })

	for i := 0; h.TrySync() == nil; i++ {
		h.Store(strconv.Itoa(i), 400<<10)
	}

	var total int64
	for number := 1; number <= 8; number++ {
		if total += h.Stored(number); h.Stored(number) > int64(number)*unit {
			t.Errorf("server %d holds %d", number, h.Stored(number))
		}
	}

	if total < 36*unit*90/100 {
		t.Errorf("they hold only %d of %d", total, 36*unit)
	}
}

func TestGroupsDecidePlacementAndTheMarginInEveryHome(t *testing.T) {
	h, _ := filled(t, 4, archive.InitOptions{})
	configure(t, h, func(number int, s *config.Server) { s.Group = []string{"office", " Office", "", ""}[number-1] })

	if h.Synced(); h.State().CanLose != 1 || h.Follower().State().CanLose != 1 {
		t.Fatalf("got %+v", h.State())
	}

	add(t, h, 1, archive.AddOptions{Group: "cellar"})
	h.Store("new", 1<<20)
	h.Synced()
	if result, err := h.Reshape(h.Ctx, archive.ReshapeOptions{}); err != nil || result.CanLose != 2 {
		t.Fatalf("got %+v, %v", result, err)
	}

	h.Synced()
	if state := h.Recovered(archive.RecoverOptions{}).State(); state.Servers[1].Group != "office" || state.Servers[4].Group != "cellar" {
		t.Errorf("got %+v", state.Servers)
	}
}

func TestBalancingEvensTheServersAndThenRests(t *testing.T) {
	h, files := filled(t, 4, archive.InitOptions{})
	add(t, h, 2, archive.AddOptions{})

	plan, planErr := h.PlanReshape(h.Ctx, archive.ReshapeOptions{})
	first, err := h.Reshape(h.Ctx, archive.ReshapeOptions{})
	second, againErr := h.Reshape(h.Ctx, archive.ReshapeOptions{})
	if rig.Must(t, errors.Join(planErr, err, againErr)); first.MovedSegments == 0 || first.MovedSegments != plan.MovedSegments || second.MovedSegments != 0 {
		t.Fatalf("planned %+v, and got %+v and %+v", plan, first, second)
	}

	for number := 1; number <= 6; number++ {
		if share := float64(shards(h, number)) / float64(first.StoredBytes); share < 0.08 || share > 0.23 || h.Stored(number) > shards(h, number)+200<<10 {
			t.Errorf("server %d has a share of %.2f, and holds %d", number, share, h.Stored(number))
		}
	}
	h.Follower().Holds(files)
}

func TestFollowersAndAuditorsKeepUp(t *testing.T) {
	h, files := filled(t, 4, archive.InitOptions{})
	follower, credential := h.Follower(), filepath.Join(t.TempDir(), "credential")
	rig.Must(t, h.ExportAudit(h.Ctx, credential))

	add(t, h, 2, archive.AddOptions{})
	rig.Must(t, rig.Err(remove(h, 1, 2)))
	h.Erase("*", 1, 2)

	follower.Synced()
	follower.Open()
	follower.Holds(files)

	if result, err := archive.Audit(h.Ctx, credential, archive.CheckOptions{Full: true}); err != nil || result.Servers[3].Server != 6 {
		t.Errorf("got %+v, %v", result, err)
	}
}

func TestAKillBeforeTheSettingsAreSavedCostsNothing(t *testing.T) {
	h, files := filled(t, 4, archive.InitOptions{})
	path := filepath.Join(h.Dir, config.FileName)
	before, err := os.ReadFile(path)
	rig.Must(t, err)

	add(t, h, 1, archive.AddOptions{})
	rig.Must(t, rig.Err(remove(h, 2)))
	rig.Must(t, os.WriteFile(path, append(before, "# mine\n"...), 0o600))

	h.Open()
	h.Synced()
	h.Holds(files)

	after, _ := os.ReadFile(path)
	if text := string(after); !strings.Contains(text, "# mine") || !strings.Contains(text, h.URLs[4]) || strings.Contains(text, h.URLs[1]) {
		t.Errorf("got %s", text)
	}
}

func TestAnArchiveOutlivesItsSixtyFourthServer(t *testing.T) {
	h := rig.NewWith(t, 64, archive.InitOptions{Width: 3})
	files := rig.Files{"f": h.Store("f", 2<<20)}
	h.Synced()

	rig.WantError(t, rig.Err(h.AddServers(h.Ctx, archive.AddOptions{URLs: []string{t.TempDir()}})), archive.ErrInvalid, "64")
	rig.Must(t, rig.Err(remove(h, 2)))
	add(t, h, 1, archive.AddOptions{})

	h.Away(65)
	rig.WantError(t, h.TrySync(), archive.ErrDegraded, "server 65 is")
	h.Recovered(archive.RecoverOptions{URLs: h.URLs[62:64], ReadOnly: true}).Holds(files)
}

func TestTheServersThatAForkHasAddedJoin(t *testing.T) {
	h := rig.NewWith(t, 6, archive.InitOptions{Width: 3, Need: 1})
	h.Away(4, 5, 6)
	add(t, h, 3, archive.AddOptions{Group: "new"})
	configure(t, h, func(number int, s *config.Server) {
		if number <= 3 {
			s.Capacity = 1 << 20
		}
	})

	files := rig.Files{"f": h.Store("f", 3<<20)}
	rig.WantError(t, h.TrySync(), archive.ErrDegraded)
	rig.WantError(t, rig.Err(h.RemoveServers(h.Ctx, archive.RemoveServersOptions{Servers: []int{1}})), nil, "too few of the others")
	h.Stop()

	h.Back()
	h.Away(1, 2, 3, 7, 8, 9)
	other := h.Recovered(archive.RecoverOptions{URLs: h.URLs[3:6]})
	files["g"] = other.Store("g", 100)
	rig.WantError(t, other.TrySync(), archive.ErrDegraded)

	h.Back()
	other.Open()
	other.Synced()
	if servers := other.State().Servers; len(servers) != 9 || servers[8].Group != "new" {
		t.Fatalf("got %+v", servers)
	}
	other.Holds(files)
}

func TestNoHomeKnowsAServerWithoutItsGroup(t *testing.T) {
	h := rig.New(t)
	path := filepath.Join(h.Dir, config.FileName)
	before, err := os.ReadFile(path)
	rig.Must(t, err)

	add(t, h, 1, archive.AddOptions{Group: "office"})
	rig.Must(t, os.WriteFile(path, before, 0o600))
	h.Open()

	for _, home := range []*rig.Home{h, h.Recovered(archive.RecoverOptions{})} {
		if server := home.State().Servers[4]; server.Group != "office" {
			t.Errorf("got %+v", server)
		}
	}
}

func TestShardsCrowdIntoAGroupOnlyWithConsentOrAdvice(t *testing.T) {
	h := rig.NewWith(t, 6, archive.InitOptions{Width: 3, Need: 2})
	configure(t, h, func(number int, s *config.Server) { s.Group = strconv.Itoa((number - 1) / 2) })

	h.Away(6)
	rig.WantError(t, rig.Err(remove(h, 5)), nil, "nothing was changed", "--force")

	h.Away(5)
	h.Store("f", 1000)
	rig.WantError(t, h.TrySync(), archive.ErrDegraded)
	h.Back()

	if h.Synced(); h.State().CanLose != 0 || h.State().Advice[0].Command != "reshape" {
		t.Fatalf("got %+v", h.State())
	}
	if result, err := h.Reshape(h.Ctx, archive.ReshapeOptions{}); err != nil || result.CanLose != 1 || len(h.State().Advice) > 0 {
		t.Errorf("got %+v, %v", result, err)
	}
}

func TestAFollowerOutlastsANewServerAtAnOldAddress(t *testing.T) {
	h, files := filled(t, 5, archive.InitOptions{Width: 4})
	follower := h.Follower()

	rig.Must(t, rig.Err(remove(h, 1)))
	h.Erase("*", 1)
	rig.Must(t, rig.Err(h.AddServers(h.Ctx, archive.AddOptions{URLs: h.URLs[:1]})))

	follower.Synced()
	follower.Open()
	follower.Holds(files)
}
