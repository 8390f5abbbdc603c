package check_test

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/cloudio/dir"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/agent"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/testing/rig"
	"github.com/fmsrfs/fmsrfs/internal/testing/testenv"
)

// mixed has one segment of many rows among tiny ones. It returns a server's shard of that, and the rows of all.
func mixed(t *testing.T, h *rig.Home) (large string, rows int) {
	for i := range 8 {
		h.Store(fmt.Sprint("tiny", i), 10)
		h.Synced()
	}
	h.Store("large", 600_000)
	h.Synced()

	for _, shard := range h.Objects(1, "data/*/*") {
		info, err := os.Stat(shard)
		rig.Must(t, err)
		if rows += int(info.Size()) / integrity.SealedSize / 2; info.Size() > 100_000 {
			large = shard
		}
	}
	return large, rows
}

// onAgents returns a home whose URLs are the directories behind them.
func onAgents(t *testing.T) *rig.Home {
	const token = "a token for this test"
	t.Setenv(agent.TokenVariable, token)

	var dirs, urls []string
	for i := range 4 {
		dirs = append(dirs, t.TempDir())
		handler, err := agent.NewHandler(agent.Options{Store: dir.New(dirs[i]), Token: token})
		rig.Must(t, err)

		server := httptest.NewTLSServer(handler)
		t.Cleanup(server.Close)
		urls = append(urls, fmt.Sprintf("fmsr://%s?pin=%s", server.Listener.Addr(), agent.Pin(server.Certificate())))
	}

	h := rig.NewWith(t, 0, archive.InitOptions{URLs: urls})
	h.URLs = dirs

	// Tokens would find most of the damage, whatever the sample does.
	path := filepath.Join(h.Dir, "config.toml")
	settings, err := config.Load(path)
	rig.Must(t, err)
	settings.Tokens = 0
	rig.Must(t, config.Write(path, settings))
	h.Open()
	return h
}

func TestThePrintedChancesAreMet(t *testing.T) {
	t.Run("thin", func(t *testing.T) { compareChances(t, rig.New(t), 30) })
	t.Run("agents", func(t *testing.T) { compareChances(t, onAgents(t), 12) })
}

func compareChances(t *testing.T, h *rig.Home, trials float64) {
	const damage = 0.1

	shard, rows := mixed(t, h)
	whole, err := os.ReadFile(shard)
	rig.Must(t, err)

	own, random := len(whole)/integrity.SealedSize/2, rand.New(rand.NewPCG(testenv.Seed(t), 0))
	wide := int(math.Ceil(damage * float64(rows)))
	burst := slices.Sorted(slices.Values(random.Perm(own)))[16:]

	for name, c := range map[string]struct {
		options archive.CheckOptions
		rows    []int
		aimed   bool
	}{
		"a burst in large blocks":  {archive.CheckOptions{Sample: 0.3, CheckBlock: 16 << 12}, burst[:wide], false},
		"a confidence with blocks": {archive.CheckOptions{Confidence: 0.9, CheckBlock: 16 << 12}, burst[:wide], false},
		"scattered":                {archive.CheckOptions{Sample: 0.15}, random.Perm(own)[:wide], false},
		"aimed":                    {archive.CheckOptions{Aimed: true, Confidence: 0.8}, burst[:1], true},
	} {
		spoilt := slices.Clone(whole)
		for _, row := range c.rows {
			spoilt[len(whole)-(own-row)*integrity.SealedSize] ^= 1
		}

		found, printed := 0.0, 0.0
		for range int(trials) {
			rig.Must(t, os.WriteFile(shard, spoilt, 0o600))
			c.options.Damage = damage
			result, err := h.Check(h.Ctx, c.options)

			if printed = result.DetectionProbability; c.aimed {
				printed = result.AimedDetectionProbability
			}
			if errors.Is(err, archive.ErrDegraded) {
				found++
				rig.Must(t, os.WriteFile(shard, whole, 0o600))
				_, err = h.Check(h.Ctx, c.options) // it looks at known damage again, and forgets it
			}
			rig.Must(t, err)
		}

		t.Logf("%s: printed %.2f, found %.2f", name, printed, found/trials)
		if printed < max(c.options.Confidence, 0.2) || found/trials < printed-4.5*math.Sqrt(printed*(1-printed)/trials)-1.0/trials {
			t.Errorf("%s: it printed %.2f, and found the damage in %v of %v checks", name, printed, found, trials)
		}
	}
}

func TestAnAimedCheckTakesNoOtherSize(t *testing.T) {
	h := rig.New(t)
	for _, o := range []archive.CheckOptions{{Aimed: true, Full: true}, {Aimed: true, Sample: 0.5}, {Aimed: true, CheckBlock: 8192}} {
		rig.WantError(t, rig.Err(h.Check(h.Ctx, o)), archive.ErrInvalid)
	}
}
