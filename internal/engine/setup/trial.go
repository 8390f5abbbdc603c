package setup

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
	"github.com/fmsrfs/fmsrfs/internal/tree"
)

// holdsUntouchedTrial reports whether the home has a trial archive that was never given a
// file, while the URLs lead elsewhere. A first mount on a new machine makes one.
func (r *recovery) holdsUntouchedTrial() (bool, error) {
	if !r.isTrialBesideURLs() {
		return false, nil
	}

	lock, err := r.home.Lock()
	if err != nil {
		return false, err
	}
	defer lock.Close()
	return r.isUntouched(), nil
}

func (r *recovery) isTrialBesideURLs() bool {
	inHome := func(url string) bool { return dial.Overlap(url, r.home.TrialServers()) }

	settings, err := config.Load(r.home.Config())
	if err != nil || len(r.options.URLs) == 0 || slices.ContainsFunc(r.options.URLs, inHome) {
		return false
	}
	return !slices.ContainsFunc(settings.Servers, func(s config.Server) bool { return !inHome(s.URL) })
}

// isUntouched needs the home's lock. In doubt it is false.
func (r *recovery) isUntouched() bool {
	master, err := home.ReadKey(r.home.Key())
	if err != nil {
		return false
	}
	state, err := r.home.Open(catalog.NewKeys(master), local.SpoolOptions{})
	if err != nil {
		return false
	}
	defer func() { _ = state.Close() }() // it was only read from

	var last uint64
	err = state.Spool.View(func(rows local.Rows) (err error) {
		last, err = rows.Number(catalog.LastInodeKey)
		return err
	})

	// Another home may have taken over, and stored files on the same servers.
	shards, _ := filepath.Glob(filepath.Join(r.home.TrialServers(), "*", segment.Dir))
	later, _ := filepath.Glob(filepath.Join(r.home.TrialServers(), "*", catalog.ClaimName(2)))
	aside, asideErr := local.HasAside(state.Disk)
	return err == nil && asideErr == nil && last == tree.Root && !aside && len(shards)+len(later) == 0
}

// removeTrial needs the home's lock.
func (r *recovery) removeTrial() error {
	if !r.replacesTrial {
		return nil
	}
	if !r.isUntouched() {
		return fmt.Errorf("the trial archive in %s has just been given files; recover into another --home", r.home)
	}

	// The key goes first: without it, an interrupted removal keeps no later recover out.
	for _, path := range slices.Concat([]string{r.home.Key()}, r.home.Parts(), []string{r.home.TrialServers()}) {
		if err := os.RemoveAll(path); err != nil {
			return err
		}
	}

	r.warnings = append(r.warnings, "the empty trial archive in this home has made way")
	return nil
}
