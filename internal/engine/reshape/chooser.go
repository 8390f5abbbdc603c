package reshape

import (
	"errors"
	"slices"
	"sync"

	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers/placement"
)

// chooser is a repair.Chooser. It plans on one survey, in which it books each move that it hands out.
type chooser struct {
	// staying servers take shards, and all shards on the emptied ones must go.
	staying, emptied segment.ServerSet
	// shares is what each server should hold; nil unless the servers are to be balanced.
	shares *[segment.MaxServers]int64

	mu     sync.Mutex // guards the fields below
	survey *placement.Survey
	// planned has the targets of the moves that only balance.
	planned map[shard]int
}

type shard struct {
	segment segment.ID
	server  int
}

var errNoRoom = errors.New("no other server takes a shard; make room with `fmsrfs gc`, or run `fmsrfs server add URL`")

// newChooser empties some servers, and the indexes that have none.
func (r *Reshaper) newChooser(emptied segment.ServerSet) *chooser {
	return &chooser{
		staying: r.Pool.Roster().Staying(), emptied: emptied | ^r.Pool.All(),
		survey: r.Pool.Survey(1), planned: make(map[shard]int),
	}
}

// newBalancer also spreads each segment over the groups, and fills the servers alike.
func (r *Reshaper) newBalancer() (*chooser, error) {
	tally, err := r.Index.Tally()
	if err != nil {
		return nil, err
	}

	c := r.newChooser(r.Pool.Roster().Leaving)
	c.staying &= r.Pool.Usable()
	c.shares = new(c.survey.Shares(r.Pool.Roster().Staying(), tally.StoredBytes, tally.Total.ShardBytes))
	return c, nil
}

// Leaving implements repair.Chooser.
func (c *chooser) Leaving(record segment.Record) segment.ServerSet {
	leaving := record.Holders() & c.emptied
	if leaving != 0 || c.shares == nil {
		return leaving
	}

	c.mu.Lock()
	defer c.mu.Unlock()

	holders, size := record.Holders(), record.ShardSize()
	for {
		from, to, found := c.bestMove(record, holders, record.Holders()&^leaving)
		if !found {
			return leaving
		}

		c.survey.Add(from, -size)
		c.survey.Add(to, size)
		c.planned[shard{record.ID, from}] = to
		leaving, holders = leaving.With(from), holders.Without(from).With(to)
	}
}

// bestMove finds the move that does most for a segment's redundancy, then for its spread over the groups, and then
// for the balance. None makes an earlier one of these worse.
func (c *chooser) bestMove(record segment.Record, holders, movable segment.ServerSet) (from, to int, found bool) {
	size, groups := record.ShardSize(), &c.survey.Groups
	best := []int64{0, 0, 0}

	for _, source := range movable.Indexes() {
		// A server that was full or away when its shard was due may stay so.
		unwritten := int64(0)
		if record.Missing.Has(source) && (!c.staying.Has(source) || !c.survey.Takes(source, size)) {
			unwritten = 1
		} else if !c.staying.Has(source) {
			continue
		}

		others := holders.Without(source)
		for _, target := range (c.staying &^ holders &^ record.Holders()).Indexes() {
			spread := int64((groups.Of(source) & others).Len() - (groups.Of(target) & others).Len())
			gain := []int64{unwritten, spread, c.excess(source) - c.excess(target) - size}

			if c.survey.Takes(target, size) && slices.Compare(gain, best) > 0 {
				from, to, best, found = source, target, gain, true
			}
		}
	}
	return from, to, found
}

// excess is what a server holds beyond its share. A move has to gain a whole shard to be worth its traffic.
func (c *chooser) excess(server int) int64 { return c.survey.Servers[server].Held - c.shares[server] }

// Target implements repair.Chooser.
func (c *chooser) Target(record segment.Record, from int, tried segment.ServerSet) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()

	key := shard{record.ID, from}
	if to, found := c.planned[key]; found {
		delete(c.planned, key)
		return to, nil
	}

	to, found := c.survey.Next(c.staying&^tried, record.Holders()&^c.emptied&^segment.ServerSet(1<<from), record.ShardSize())
	if !found || c.survey.Servers[to].Closed || !c.emptied.Has(from) {
		return 0, errNoRoom
	}

	c.survey.Add(to, record.ShardSize())
	return to, nil
}

// Refused implements repair.Chooser.
func (c *chooser) Refused(server int, size int64) {
	c.mu.Lock()
	defer c.mu.Unlock()

	// It may still take a smaller shard, so it only goes to the end of the queue.
	c.survey.Servers[server].Room = min(c.survey.Servers[server].Room, size-1)
}
