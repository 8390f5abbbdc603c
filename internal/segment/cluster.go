// Package segment keeps one segment across n servers: Upload, Read (the paper's
// Download), Check and Repair of Chen and Lee, "Enabling Data Integrity
// Protection in Regenerating-Coding-Based Cloud Storage". A segment is opaque
// bytes here. The caller keeps each [Record] and decides when shards are deleted.
//
// A server is an index from 0 into the cluster. A position says which of a segment's
// shards is meant, and the record leads from one to the other.
package segment

import (
	"fmt"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/base/flow"
	"github.com/fmsrfs/fmsrfs/internal/base/sched"
)

// fullChecks is how many checks may hold all of a segment's shards.
const fullChecks = 2

// Cluster is an archive's servers. It is safe for concurrent use.
type Cluster struct {
	// Judge is set before the first use, unless this is an auditor's.
	Judge Judge

	// Placer is too. Without one, a new segment goes to the first n servers.
	Placer Placer

	keys   *atomic.Pointer[[]integrity.AuditKey]
	stores []cloudio.Store

	line     flow.Pulse // of all reads
	ranking  ranking
	standing standing
	salvages salvageCache
	checking *semaphore.Weighted
}

// NewCluster returns the cluster of these servers, in the archive's order.
func NewCluster(key integrity.AuditKey, stores []cloudio.Store) *Cluster {
	c := &Cluster{
		keys: new(atomic.Pointer[[]integrity.AuditKey]), stores: stores,
		salvages: salvageCache{running: semaphore.NewWeighted(1)},
		standing: standing{wait: agentWait},
		checking: semaphore.NewWeighted(fullChecks),
	}
	c.SetKeys([]integrity.AuditKey{key})

	return c
}

// SetKeys gives the cluster all keys that the archive has had, the oldest first. The last protects new segments.
func (c *Cluster) SetKeys(keys []integrity.AuditKey) { c.keys.Store(&keys) }

func (c *Cluster) keyOf(r Record) integrity.AuditKey { return (*c.keys.Load())[r.Key] }

// On returns the same archive's cluster, reached through other Stores. The two share their bounds on memory.
func (c *Cluster) On(stores []cloudio.Store) *Cluster {
	return &Cluster{
		Judge: c.Judge, keys: c.keys, stores: stores,
		salvages: salvageCache{running: c.salvages.running}, standing: standing{wait: c.standing.wait}, checking: c.checking,
	}
}

// all returns every server, holder or not.
func (c *Cluster) all() ServerSet { return 1<<len(c.stores) - 1 }

// admit refuses a record that does not fit the cluster.
func (c *Cluster) admit(r Record) error {
	if err := r.validate(); err != nil {
		return fmt.Errorf("segment %s: %w", r.ID, err)
	}

	if r.Holders()&^c.all() != 0 {
		return fmt.Errorf("segment %s is coded for other servers than these %d", r.ID, len(c.stores))
	}

	if r.Key >= len(*c.keys.Load()) {
		return fmt.Errorf("segment %s is protected by a later key", r.ID)
	}

	return nil
}

func (c *Cluster) shardKey(r Record, server int) *integrity.ShardKey {
	return c.keyOf(r).Shard(r.ID, r.position(server), r.shard(server).generation)
}

// eachServer runs work for all the servers at once.
func eachServer(servers ServerSet, work func(server int)) {
	var running sync.WaitGroup
	for _, server := range servers.Indexes() {
		running.Go(func() { work(server) })
	}

	running.Wait()
}

// onAllCores splits a range of rows or stripes among the processor's cores.
func onAllCores(all Range, work func(part Range)) {
	const leastShare = 32 // below this a goroutine costs more than it saves

	workers := max(1, min(sched.Cores(), all.length()/leastShare))
	part := func(i int) Range {
		return Range{all.Start + all.length()*i/workers, all.Start + all.length()*(i+1)/workers}
	}

	var running sync.WaitGroup
	for i := 1; i < workers; i++ {
		running.Go(func() { work(part(i)) })
	}

	work(part(0))
	running.Wait()
}
