package scrub

import (
	"context"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/engine/evidence"
	"github.com/fmsrfs/fmsrfs/internal/engine/health"
	"github.com/fmsrfs/fmsrfs/internal/engine/repair"
	"github.com/fmsrfs/fmsrfs/internal/segment"
)

// attempt is a repair that has run to its end.
type attempt struct {
	at    time.Time
	pause time.Duration
	// left are the servers that still needed one then.
	left segment.ServerSet
}

// needy returns the servers that a repair could help, and whether there is any work at all.
func (c *Checker) needy(ctx context.Context) (_ segment.ServerSet, work bool) {
	verdict, err := c.Assessor.Verdict(ctx, evidence.Scope{ServersOnly: true})
	usable := c.Comparer.Pool.Usable()
	work = verdict.Bad&(usable|c.Comparer.Ledger.Wanting()) != 0 || verdict.Evidence.Forks > 0
	return verdict.Bad & usable, err == nil && work
}

func (c *Checker) repairIsDue(ctx context.Context, now time.Time) bool {
	since := now.Sub(c.lastRepair.at).Abs()
	if c.Comparer.Spool.Refusal() != nil || since < min(repairInterval, c.Settings.Every) {
		return false
	}

	needy, work := c.needy(ctx)
	return work && (since >= c.lastRepair.pause || needy&^c.lastRepair.left != 0)
}

func (c *Checker) noteRepair(ctx context.Context, now time.Time) {
	needy, work := c.needy(ctx)

	var pause time.Duration
	if work {
		pause = min(max(2*c.lastRepair.pause, repairInterval), c.Settings.Every)
	}
	c.lastRepair = attempt{at: now, pause: pause, left: needy}
}

// takingWrites leaves out the servers that have refused a write, unless they take a trial now.
// Nothing is then downloaded in vain.
func (c *Checker) takingWrites(ctx context.Context, among segment.ServerSet, known health.Evidence) (segment.ServerSet, error) {
	tally, err := c.Comparer.Index.Tally()
	if err != nil {
		return among, err
	}

	shard := tally.Total.ShardBytes / max(tally.Total.Segments, 1)

	for _, server := range among.Indexes() {
		facts := known.Servers[server]
		if facts.BadShards == 0 || (!facts.Full && facts.WriteRefusal == "") {
			continue
		}
		if c.afford(shard, 2) != nil || c.Comparer.Pool.Servers[server].TryRoom(ctx, shard) != nil {
			among = among.Without(server)
		}
	}
	return among, err
}

// repair completes degraded writes, and rebuilds on the servers whose damage has reached the
// threshold. Those that are blank or unreachable are left to the user.
func (c *Checker) repair(ctx context.Context, now time.Time) error {
	defer func() {
		if ctx.Err() == nil {
			c.noteRepair(ctx, now)
		}
	}()

	answered, err := c.survey(ctx)
	if err != nil || answered.Len() <= c.Comparer.Pool.Quorum() {
		return err
	}
	if err := c.MergeForks(ctx); err != nil {
		return err
	}

	known, err := c.Assessor.Evidence(ctx, evidence.Scope{ServersOnly: true})
	if err != nil {
		return err
	}

	if answered, err = c.takingWrites(ctx, answered, known); err != nil {
		return err
	}

	plan := repair.Plan{Complete: answered, Confirm: answered}
	for _, server := range answered.Indexes() {
		facts, threshold := known.Servers[server], int64(c.Settings.RepairThreshold)
		if threshold > 0 && (facts.BadShards >= threshold || facts.Answer == health.DescriptorDamaged) {
			plan.Rebuild = plan.Rebuild.With(server)
		}
	}

	// At worst a repair reads every shard to confirm the damage, and again to rebuild it.
	plan.Afford = func(record segment.Record) error {
		servers := int64(record.Params.Servers)
		return c.afford(record.ShardSize()*(2*servers+1), 2*servers*servers)
	}

	_, err = c.Repairer.Repair(ctx, plan)
	return err
}
