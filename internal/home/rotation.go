package home

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"

	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/base/smallfile"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/home/keyfile"
	"github.com/fmsrfs/fmsrfs/internal/local"
)

// Rotation is a change of the master key that has begun. The home keeps it until the servers have
// its commit, and sends it again after a kill. Until then the former key is the archive's.
type Rotation struct {
	Key integrity.MasterKey
	catalog.Handover
}

func (h Dir) rotationFile() string { return h.Path("rotation") }

// SaveRotation stores a rotation durably, for the owner's eyes only.
func (h Dir) SaveRotation(r Rotation) error {
	text, err := json.Marshal(r)
	if err != nil {
		return err
	}
	return smallfile.WriteFile(h.rotationFile(), text)
}

// DropRotation removes what SaveRotation stored.
func (h Dir) DropRotation() error {
	if err := os.Remove(h.rotationFile()); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return smallfile.SyncDir(string(h))
}

// Open returns the keys that the rotation brings, and its commit. It is false if anything is damaged.
func (r Rotation) Open() (keys catalog.Keys, c catalog.Commit, ok bool) {
	c, err := catalog.NewKeys(r.Key).OpenCommit(r.Commit)
	keys, ok = catalog.NewKeys(r.Key).With(c.Roster)
	return keys, c, ok && err == nil && keys.Rotations() > 0 && keys.Signed(r.Claim) && keys.Former[keys.Rotations()-1].Signed(r.Notice)
}

// resumeRotation finishes one whose commit the home has recorded, and returns the key that holds now.
func (s *State) resumeRotation(master integrity.MasterKey) (integrity.MasterKey, error) {
	text, err := os.ReadFile(s.Home.rotationFile())
	if errors.Is(err, fs.ErrNotExist) {
		return master, nil
	} else if err != nil {
		return master, err
	}

	saved, _, err := local.LastCommit(s.Disk)
	if err != nil {
		return master, err
	}

	var r Rotation
	_ = json.Unmarshal(text, &r) // Open finds the damage

	// A home that drops one which has reached the servers is superseded by its notice, and loses nothing.
	switch keys, c, ok := r.Open(); {
	case ok && (c.Hash == saved.Hash() || c.Hash == s.Index.Head().Hash):
		return r.Key, s.FinishRotation(r.Key, c.Head)
	case ok && c.Parent == s.Index.Head().Hash && r.Notice.Name == catalog.ClaimName(s.Identity().Writer.Epoch+1) && !s.Identity().Superseded:
		s.Rotation = &r
		return keys.Masters()[keys.Rotations()-1], nil
	default:
		return master, s.Home.DropRotation()
	}
}

// FinishRotation makes a key the home's, once the commit that brings it is.
func (s *State) FinishRotation(key integrity.MasterKey, first catalog.Head) error {
	return errkind.First(
		func() error {
			return s.EditIdentity(func(id *Identity) {
				id.Writer, id.Unswept = first.Position().Writer, true
				id.SetRoster(first.Roster)
			})
		},
		func() error { return keyfile.Write(s.Home.Key(), key) },
		s.Home.DropRotation)
}
