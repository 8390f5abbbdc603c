package archive

import (
	"cmp"
	"context"
	"errors"
	"path/filepath"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/engine/reshape"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
)

// AddOptions describe new servers.
type AddOptions struct {
	URLs []string
	// Capacity, Group and Lock go into each one's table in config.toml.
	Capacity int64
	Group    string
	Lock     time.Duration
	// Environment holds their credentials, as os.Environ would, if this process lacks them.
	Environment []string
}

// AddResult is the servers after AddServers.
type AddResult struct {
	// Added are the new ones' numbers.
	Added   []int          `json:"added"`
	Servers []ServerStatus `json:"servers"`
}

// AddServers makes empty places servers, with numbers that were never used. It moves no data, and changes
// neither the width nor the need. New segments go where there is room, and Reshape balances the old ones.
func (a *Archive) AddServers(ctx context.Context, o AddOptions) (result AddResult, err error) {
	var settings []config.Server
	for _, url := range o.URLs {
		normal, _ := dial.Normalize(url) // Add judges it
		settings = append(settings, config.Server{
			URL: url, Capacity: o.Capacity, Group: o.Group, Lock: o.Lock, Credentials: dial.CredentialsFrom(normal, o.Environment),
		})
	}

	err = a.maintain(ctx, func() error {
		added, err := a.reshaper.Add(ctx, settings)
		result.Added = a.remote.Pool.Numbers(added)
		return err
	})
	if err != nil {
		return result, err
	}

	verdict, err := a.syncer.Conclude(ctx)
	result.Servers = a.serverStatuses(verdict)
	return result, err
}

// RemoveServersOptions name the servers to remove.
type RemoveServersOptions struct {
	Servers []int
	// Force removes a server although fewer groups could be lost without it, or although it does not
	// answer and may hold the only copy of something.
	Force bool
	// Cancel ends an unfinished removal of them instead.
	Cancel bool
}

// ReshapeResult is what a change of the servers, the layout or the key did, or would.
type ReshapeResult struct {
	// RecodedSegments were replaced by new ones. Of MovedSegments, a shard went to another server.
	RecodedSegments int64 `json:"recoded_segments"`
	MovedSegments   int64 `json:"moved_segments"`
	BytesRead       int64 `json:"bytes_read"`
	BytesWritten    int64 `json:"bytes_written"`

	// The rest is as of afterwards.
	Width       int    `json:"width"`
	Need        int    `json:"need"`
	Code        string `json:"code"`
	StoredBytes int64  `json:"stored_bytes"`
	CanLose     int    `json:"can_lose"`

	// Left is what the removed servers' places still hold.
	Left []Remains `json:"left"`
}

// Remains is what is left at the place of a server that was removed. The archive needs none of it.
type Remains struct {
	Server int    `json:"server"`
	URL    string `json:"url"`
	// Listed is false if the place did not answer, so that the counts are not known.
	Listed  bool  `json:"listed"`
	Objects int64 `json:"objects"`
	Bytes   int64 `json:"bytes"`
}

// RemoveServers copies some servers' shards to the others, rebuilds there what cannot be read, and then forgets
// those servers. It deletes nothing at their places. It can be repeated if it is interrupted.
func (a *Archive) RemoveServers(ctx context.Context, o RemoveServersOptions) (ReshapeResult, error) {
	return a.change(ctx, func() (reshape.Result, error) {
		if o.Cancel {
			return reshape.Result{}, a.reshaper.Stay(ctx, o.Servers)
		}
		return a.reshaper.Remove(ctx, o.Servers, o.Force)
	})
}

// ReshapeOptions name another layout. A zero field stays as it is.
type ReshapeOptions struct {
	// Each segment goes to Width servers, any Need of which give it back.
	Width, Need int
	Code        string
	// Lower accepts a layout that outlasts the loss of fewer servers than the present one.
	Lower bool
}

// Reshape recodes all kept data, and frees the old shards as it goes. It also finishes any change that was
// interrupted. With zero options it then balances the servers. Files can be written while it runs.
func (a *Archive) Reshape(ctx context.Context, o ReshapeOptions) (ReshapeResult, error) {
	return a.change(ctx, func() (reshape.Result, error) { return a.reshaper.Reshape(ctx, reshape.Options(o)) })
}

// ReshapePlan is an estimate of what Reshape would do. CanLose is that of an archive without damage.
type ReshapePlan struct {
	ReshapeResult
	CanLoseBefore int           `json:"can_lose_before"`
	Servers       []ServerShare `json:"servers"`
	// Overfull are the numbers of the servers that are known to lack the room. Reshape refuses such a layout.
	Overfull []int `json:"overfull"`
}

// ServerShare is one server's part in a ReshapePlan.
type ServerShare struct {
	Server       int   `json:"server"`
	BytesRead    int64 `json:"bytes_read"`
	BytesWritten int64 `json:"bytes_written"`
	Reads        int64 `json:"reads"`
	Writes       int64 `json:"writes"`
	StoredBytes  int64 `json:"stored_bytes"`
}

// PlanReshape changes nothing, and reads nothing from the servers.
func (a *Archive) PlanReshape(ctx context.Context, o ReshapeOptions) (ReshapePlan, error) {
	p, err := a.reshaper.Plan(ctx, reshape.Options(o))
	plan := ReshapePlan{CanLoseBefore: p.Before, Overfull: a.remote.Pool.Numbers(p.Overfull), ReshapeResult: ReshapeResult{
		RecodedSegments: p.Recoded, MovedSegments: p.Shifted, Width: p.Layout.Servers, Need: p.Layout.Need, Code: p.Layout.Code.String(), CanLose: p.After,
	}}

	for i, server := range a.remote.Pool.Members() {
		s := p.Shares[i]
		plan.Servers = append(plan.Servers, ServerShare{server.Number(), s.Read.BytesRead, s.Written.BytesWritten, s.Read.Requests, s.Written.Requests, s.Stored})
		plan.BytesRead, plan.BytesWritten, plan.StoredBytes = plan.BytesRead+s.Read.BytesRead, plan.BytesWritten+s.Written.BytesWritten, plan.StoredBytes+s.Stored
	}
	return plan, err
}

// RotateOptions say where the new key goes.
type RotateOptions struct {
	// NewKeyFile must not exist, unless an interrupted RotateKey has written it.
	NewKeyFile string
	// Reencrypt also seals all kept data anew, and deletes the old shards.
	Reencrypt bool
}

// RotateKey replaces the master key. From then on the old one opens nothing that is written, and signs
// nothing that is accepted. The passphrase and all audit credentials end with it, and other homes
// must recover with the new key. It needs every server, and can be repeated if it is interrupted.
func (a *Archive) RotateKey(ctx context.Context, o RotateOptions) (ReshapeResult, error) {
	if o.NewKeyFile == "" {
		return ReshapeResult{}, errkind.Invalidf("name a file for the new key")
	}

	file, err := filepath.Abs(o.NewKeyFile)
	if err != nil {
		return ReshapeResult{}, err
	}
	return a.change(ctx, func() (reshape.Result, error) { return a.reshaper.Rotate(ctx, file, o.Reencrypt) })
}

func (a *Archive) change(ctx context.Context, work func() (reshape.Result, error)) (ReshapeResult, error) {
	var done reshape.Result
	err := a.maintain(ctx, func() (err error) {
		done, err = work()
		return err
	})

	layout := a.remote.Pool.Roster().Layout
	result := ReshapeResult{
		RecodedSegments: done.Recoded, MovedSegments: done.Shifted, BytesRead: done.BytesRead, BytesWritten: done.BytesWritten,
		Width: layout.Servers, Need: layout.Need, Code: layout.Code.String(),
	}
	for _, left := range done.Left {
		result.Left = append(result.Left, Remains(left))
	}
	if err != nil && !errors.Is(err, ErrLost) {
		return result, err
	}

	verdict, verdictErr := a.syncer.Conclude(ctx)
	result.CanLose = verdict.CanLose
	if tally, tallyErr := a.state.Index.Tally(); tallyErr == nil {
		result.StoredBytes = tally.StoredBytes
	}

	if len(verdict.Evidence.LostFiles) > 0 {
		return result, cmp.Or(err, verdict.Err())
	}
	return result, cmp.Or(err, verdictErr)
}
