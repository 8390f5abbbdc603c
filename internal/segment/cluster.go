// Package segment keeps one segment across n servers: Upload, Read (the paper's
// Download), Check and Repair of Chen and Lee, "Enabling Data Integrity
// Protection in Regenerating-Coding-Based Cloud Storage". A segment is opaque
// bytes here. The caller keeps each [Record] and decides when shards are deleted.
//
// Servers count from 0, and from 1 in messages.
package segment

import (
	"fmt"
	"sync"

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

	key    integrity.AuditKey
	stores []cloudio.Store

	line     flow.Pulse // of all reads
	ranking  ranking
	standing standing
	salvages salvageCache
	checking *semaphore.Weighted
}

// NewCluster returns the cluster of these servers, in the archive's order.
func NewCluster(key integrity.AuditKey, stores []cloudio.Store) *Cluster {
	return &Cluster{
		key: key, stores: stores,
		salvages: salvageCache{running: semaphore.NewWeighted(1)},
		standing: standing{wait: agentWait},
		checking: semaphore.NewWeighted(fullChecks),
	}
}

// On returns the same archive's cluster, reached through other Stores.
func (c *Cluster) On(stores []cloudio.Store) *Cluster {
	other := NewCluster(c.key, stores)
	other.Judge = c.Judge

	return other
}

// admit refuses a record that does not fit the cluster.
func (c *Cluster) admit(r Record) error {
	if err := r.validate(); err != nil {
		return fmt.Errorf("segment %s: %w", r.ID, err)
	}

	if r.Params.Servers != len(c.stores) {
		return fmt.Errorf("segment %s is coded for %d servers, not %d", r.ID, r.Params.Servers, len(c.stores))
	}

	return nil
}

func (c *Cluster) shardKey(r Record, server int) *integrity.ShardKey {
	return c.key.Shard(r.ID, server, r.shards[server].generation)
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
