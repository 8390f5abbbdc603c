package archive

import (
	"cmp"
	"context"

	"github.com/fmsrfs/fmsrfs/internal/engine/check"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
	"github.com/fmsrfs/fmsrfs/internal/engine/repair"
	"github.com/fmsrfs/fmsrfs/internal/segment"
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
	// Repair rebuilds what is found damaged. It does not fill a blank server.
	Repair bool
	// CheckBlock is how many consecutive bytes of each chunk one sample reads.
	CheckBlock int64
	// Part, from 1 to Parts, limits the check to a fixed share of the segments.
	Part, Parts int
	// Aimed samples each segment enough to find, with the probability Confidence, the
	// least damage that can cost data. If all servers are agents it covers every byte.
	Aimed bool
}

// CheckResult is what a check found. After a repair it describes what is left.
type CheckResult struct {
	Healthy    bool  `json:"healthy"`
	BadServers []int `json:"bad_servers"`
	BytesRead  int64 `json:"bytes_read"`
	// DetectionProbability is the chance that damage in the share Damage of the
	// rows would have been noticed, wherever it lies.
	DetectionProbability float64 `json:"detection_probability"`
	// AimedDetectionProbability is that chance for the least damage that can cost data.
	AimedDetectionProbability float64 `json:"aimed_detection_probability"`

	Damage      float64       `json:"damage"`
	LostFiles   []string      `json:"lost_files"`
	Segments    int64         `json:"segments"`
	Samples     int64         `json:"samples"`
	StoredBytes int64         `json:"stored_bytes"`
	TokensLeft  int64         `json:"tokens_left"`
	Servers     []ServerCheck `json:"servers"`
	Repaired    *RepairResult `json:"repaired,omitempty"`

	Losses []Loss   `json:"losses"`
	Advice []Advice `json:"advice"`
	// Strays has up to a hundred of each server's. They do not make an archive unhealthy.
	Strays []Stray `json:"strays"`
}

// Stray is an object that no home of the archive wrote.
type Stray struct {
	Server int    `json:"server"`
	Name   string `json:"name"`
	Size   int64  `json:"size"`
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
	StrayObjects   int64  `json:"stray_objects"`
	BytesRead      int64  `json:"bytes_read"`
}

// Check verifies a fresh random sample of rows on all servers, that every shard
// is there, and the copies of the catalog. It fails with ErrDegraded or ErrLost
// unless all is well. Without Repair it changes nothing on the servers.
func (a *Archive) Check(ctx context.Context, o CheckOptions) (result CheckResult, err error) {
	options := check.Options(o)
	if err := options.Complete(a.settings.Check.Sample); err != nil {
		return result, err
	}
	if o.Repair && a.ReadOnly() {
		return result, a.state.Spool.Refusal()
	}

	err = a.maintain(ctx, func() error {
		findings, err := a.checker.Check(ctx, options)
		if err != nil {
			return err
		}

		var (
			repaired  *RepairResult
			repairErr error
		)
		if o.Repair {
			repaired, repairErr = a.repairFindings(ctx, findings)
		}

		conclusion, err := a.checker.Conclude(ctx, findings)
		if err = cmp.Or(ctx.Err(), a.refusalIfSuperseded(), err); err != nil {
			return err
		}

		result = checkResult(options, findings, conclusion, a.remote.Pool.URLs())
		result.Repaired = repaired
		if repairErr != nil {
			a.logger.WithError(repairErr).Warn("the repair is unfinished")
		}
		return cmp.Or(conclusion.Err(), repairErr)
	})
	return result, err
}

func (a *Archive) refusalIfSuperseded() error {
	if a.committer.Superseded() {
		return commit.ErrSuperseded
	}
	return nil
}

func (a *Archive) repairFindings(ctx context.Context, f check.Findings) (*RepairResult, error) {
	if err := a.syncer.MergeForks(ctx); err != nil {
		return nil, err
	}

	before, err := a.checker.Conclude(ctx, f)
	if err != nil || (before.Bad&f.Answered == 0 && before.Evidence.LostSegments == 0) {
		return nil, err
	}

	done, err := a.repairer.Repair(ctx, repair.Plan{Complete: f.Answered, Rebuild: f.Answered, Scope: f.Scope})
	return new(repairResult(done)), err
}

func checkResult(o check.Options, f check.Findings, c check.Conclusion, urls [segment.MaxServers]string) CheckResult {
	result := CheckResult{
		Healthy: c.Err() == nil, BadServers: c.Evidence.Numbers(c.Bad), BytesRead: f.BytesRead,
		DetectionProbability: f.Wide, AimedDetectionProbability: f.Aimed, Damage: o.Damage, LostFiles: c.Evidence.LostFiles,
		Segments: f.Census.Segments, Samples: f.Samples, StoredBytes: f.Census.StoredBytes, TokensLeft: f.TokensLeft,
		Losses: losses(c.Evidence.Notices), Advice: advice(c.Advice), Strays: []Stray{},
	}

	for _, i := range c.Evidence.InOrder() {
		server, number := c.Servers[i], c.Evidence.Servers[i].Number
		found := ServerCheck{
			Server: number, URL: urls[i], State: string(server.State), Reason: server.Reason,
			MissingShards: c.Missing[i], DamagedShards: c.Altered[i], BytesRead: f.Servers[i].BytesRead,
			StrayObjects: f.Servers[i].Strays.Count,
		}
		for _, o := range f.Servers[i].Strays.Named {
			result.Strays = append(result.Strays, Stray{number, o.Name, o.Size})
		}
		if c.Evidence.Servers[i].CatalogGaps {
			found.DamagedCatalog = f.Servers[i].DamagedCatalog
		}
		result.Servers = append(result.Servers, found)
	}
	return result
}

// ExportAudit writes a new file with which a third party can run Audit. It stays
// valid through later uploads and repairs, and holds no cloud credential.
func (a *Archive) ExportAudit(_ context.Context, file string) error {
	return check.ExportAudit(a.committer.Gate, file)
}

// Audit checks an archive with a credential from ExportAudit, and needs no home.
// It keeps what it must remember in a file beside the credential, named like it
// with ".state" added.
func Audit(ctx context.Context, file string, o CheckOptions) (result CheckResult, err error) {
	options := check.Options(o)

	findings, conclusion, urls, err := check.Audit(ctx, file, &options, Options{}.logger())
	if err != nil {
		return result, err
	}
	return checkResult(options, findings, conclusion, urls), conclusion.Err()
}
