package archive

import (
	"cmp"
	"context"
)

// CheckOptions say how much to check. The zero value is the default spot check.
type CheckOptions struct {
	// Paths limits the check to the segments that hold these files and trees.
	Paths []string
	// Sample is the share of rows to read.
	Sample float64
	// Confidence sizes the sample instead: it finds damage in the share Damage of
	// the rows with this probability.
	Confidence, Damage float64
	// Full reads everything.
	Full bool
	// Repair mends what is found. It does not fill a blank server.
	Repair bool
	// CheckBlock is how many consecutive bytes of each chunk one sample reads.
	CheckBlock int64
	// Part, from 1 to Parts, limits the check to a fixed share of the segments.
	Part, Parts int
}

// CheckResult is what a check found. After a repair it describes what is left.
type CheckResult struct {
	Healthy    bool  `json:"healthy"`
	BadServers []int `json:"bad_servers"`
	BytesRead  int64 `json:"bytes_read"`
	// DetectionProbability is the chance that damage in the share Damage of the
	// check blocks would have been noticed.
	DetectionProbability float64       `json:"detection_probability"`
	Damage               float64       `json:"damage"`
	LostFiles            []string      `json:"lost_files"`
	Segments             int64         `json:"segments"`
	Samples              int64         `json:"samples"`
	StoredBytes          int64         `json:"stored_bytes"`
	TokensLeft           int64         `json:"tokens_left"`
	Servers              []ServerCheck `json:"servers"`
	Repaired             *RepairResult `json:"repaired,omitempty"`
}

// ServerCheck is what a check found on one server.
type ServerCheck struct {
	Server         int    `json:"server"`
	URL            string `json:"url"`
	State          string `json:"state"`
	Reason         string `json:"reason"`
	MissingShards  int64  `json:"missing_shards"`
	DamagedShards  int64  `json:"damaged_shards"`
	DamagedCatalog int64  `json:"damaged_catalog"`
	BytesRead      int64  `json:"bytes_read"`
}

func (o *CheckOptions) complete(defaultSample float64) error {
	isShare := func(v float64) bool { return v >= 0 && v <= 1 }

	switch {
	case !isShare(o.Sample) || !isShare(o.Confidence) || !isShare(o.Damage):
		return invalid("the sample, the confidence and the damage are shares: give each between 0 and 100%%")
	case o.CheckBlock < 0:
		return invalid("the check block's size is negative")
	case o.Parts < 0 || o.Part > o.Parts || o.Part < min(o.Parts, 1):
		return invalid("there is no part %d of %d; parts count from 1", o.Part, o.Parts)
	}

	if o.Damage != 0 && o.Sample == 0 {
		o.Confidence = cmp.Or(o.Confidence, defaultConfidence)
	}
	o.Damage, o.Sample = cmp.Or(o.Damage, defaultDamage), cmp.Or(o.Sample, defaultSample)
	return nil
}

// Check verifies a fresh random sample of rows on all servers, that every shard
// is there, and the copies of the catalog. It fails with ErrDegraded or ErrLost
// unless all is well. Without Repair it changes nothing on the servers.
func (a *Archive) Check(ctx context.Context, o CheckOptions) (CheckResult, error) {
	if err := o.complete(a.settings.Check.Sample); err != nil {
		return CheckResult{}, err
	}
	if err := a.spool.Refusal(); err != nil && o.Repair {
		return CheckResult{}, err
	}
	if err := a.maintenance.Take(ctx); err != nil {
		return CheckResult{}, err
	}
	defer a.maintenance.Give()

	a.catchUpOrWarn(ctx)
	s := newSurvey(a, o)

	if err := s.run(ctx); err != nil {
		return CheckResult{}, err
	}
	a.events.add(a.logger, Event{
		Kind: eventCheck, BytesRead: s.result.BytesRead, Segments: s.result.Segments, Damaged: s.damaged, Servers: s.bad().Numbers(),
	})

	var repairErr error
	if o.Repair {
		repairErr = s.repair(ctx)
	}
	result, err := s.conclude(ctx)
	return result, cmp.Or(repairErr, err)
}
