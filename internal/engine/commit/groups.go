package commit

import (
	"bytes"
	"cmp"

	"github.com/fmsrfs/fmsrfs/internal/base/wire"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/servers/placement"
)

// GroupsKey is that of the catalog's note of the servers' groups and capacities, so that a new home neither
// overstates the margin nor overfills a server.
var GroupsKey = catalog.NoteKey("groups")

// NotedGroups returns the group and the capacity of so many servers, by number, as far as some rows have them.
func NotedGroups(rows local.Rows, servers int) []config.Server {
	value, _ := rows.Get(GroupsKey) // without a note there are none
	return DecodeGroups(value, servers)
}

// DecodeGroups is NotedGroups for the note's value.
func DecodeGroups(value []byte, servers int) []config.Server {
	noted := make([]config.Server, servers)
	for i, r := 0, wire.NewReader(value); i < servers && r.More(); i++ {
		noted[i].Group, noted[i].Capacity = r.Text(), r.Size()
	}
	return noted
}

// groupChanges returns what makes the note agree with the settings.
func (c *Committer) groupChanges() (changes []catalog.Change, err error) {
	var w, upToLastSet wire.Writer
	for _, setting := range c.Pool.Settings() {
		w.String(setting.Group)
		w.Uint(uint64(setting.Capacity))

		if setting.Group != "" || setting.Capacity != 0 {
			upToLastSet = w
		}
	}

	err = c.Spool.View(func(rows local.Rows) error {
		if old, _ := rows.Get(GroupsKey); !bytes.Equal(old, upToLastSet) {
			changes = []catalog.Change{{Key: GroupsKey, Value: upToLastSet, Removed: upToLastSet == nil}}
		}
		return nil
	})
	return changes, err
}

// Groups returns which servers fail together. A follower also goes by the writer's settings.
func (g *Gate) Groups() placement.Groups {
	groups, roster := g.Pool.Groups(), g.Pool.Roster()
	if !g.Identity().Follows() {
		return groups
	}

	_ = g.Spool.View(func(rows local.Rows) error { // an index that is being loaded has no note
		noted := NotedGroups(rows, roster.Last)
		for _, i := range roster.Members().Indexes() {
			groups[i] = cmp.Or(groups[i], noted[roster.Number(i)-1].Group)
		}
		return nil
	})
	return groups
}
