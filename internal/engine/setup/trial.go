package setup

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/local/volume"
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

// isUntouched needs the home's lock, but not its key, which the user may have replaced. In
// doubt it is false.
func (r *recovery) isUntouched() bool {
	index, err := local.OpenIndex(r.home.Index(), volume.NewSpace(string(r.home)))
	if err != nil {
		return false
	}
	defer func() { _ = index.Close() }() // it was only read from

	snapshot := index.Snapshot()
	defer snapshot.Close()

	last, err := snapshot.Rows().Number(catalog.LastInodeKey)
	id, idErr := home.IdentityNote(index).Get()
	pending, spoolErr := local.ReadAll(r.disk)
	if errors.Join(err, idErr, spoolErr) != nil {
		return false
	}
	_, gotFiles := pending.Changes[catalog.LastInodeKey]
	r.trialID = id.Archive

	// Another home may have taken over, and stored files on the same servers.
	shards, _ := filepath.Glob(filepath.Join(r.home.TrialServers(), "*", segment.Dir))
	later, _ := filepath.Glob(filepath.Join(r.home.TrialServers(), "*", catalog.ClaimName(2)))
	return last == tree.Root && !gotFiles && pending.Gaps+len(shards)+len(later) == 0
}

func (r *recovery) holdsTrialKey() bool {
	master, err := home.ReadKey(r.home.Key())
	return r.replacesTrial && (err != nil || catalog.NewKeys(master).ArchiveID() == r.trialID)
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
	own, _ := home.ReadKey(r.home.Key()) // one that cannot be read goes
	for _, path := range slices.Concat([]string{r.home.Key()}, r.home.Parts(), []string{r.home.TrialServers()}) {
		if path == r.home.Key() && own == r.master {
			continue
		}
		if err := os.RemoveAll(path); err != nil {
			return err
		}
	}

	r.warnings = append(r.warnings, "the empty trial archive in this home has made way")
	return nil
}
