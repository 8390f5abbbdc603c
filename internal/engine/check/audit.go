package check

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/sirupsen/logrus"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/base/errkind"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
	"github.com/fmsrfs/fmsrfs/internal/engine/evidence"
	"github.com/fmsrfs/fmsrfs/internal/engine/inject"
	"github.com/fmsrfs/fmsrfs/internal/engine/ledger"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/local"
	"github.com/fmsrfs/fmsrfs/internal/local/volume"
	"github.com/fmsrfs/fmsrfs/internal/segment"
	"github.com/fmsrfs/fmsrfs/internal/servers"
)

// Audit is a Check with a credential in place of a home, and without a file lister. It keeps
// what it must remember in a file beside the credential, and completes the options.
func Audit(ctx context.Context, file string, o *Options, logger logrus.FieldLogger) (f Findings, c Conclusion, urls [segment.MaxServers]string, err error) {
	if o.Repair || len(o.Paths) > 0 {
		return f, c, urls, errkind.Invalidf("an auditor can neither repair nor name files")
	}

	settings := config.Default().Check
	if err := o.Complete(settings.Sample); err != nil {
		return f, c, urls, err
	}

	a := &audit{logger: logger}
	defer a.close()
	if err := a.open(ctx, file); err != nil {
		return f, c, urls, err
	}

	checker := Checker{
		Examiner: Examiner{evidence.Recorder{Parts: a.parts}}, Comparer: evidence.Comparer{Parts: a.parts},
		Assessor: evidence.NewAssessor(a.parts, nil, nil), Events: ledger.NewEvents(a.state.Index, logger), MaxBlock: settings.Block,
	}
	if f, err = checker.Check(ctx, *o); err == nil {
		c, err = checker.Conclude(ctx, f)
	}
	return f, c, a.remote.Pool.URLs(), err
}

// audit is a follower in a scratch directory, which has the segments' records and nothing else.
type audit struct {
	logger  logrus.FieldLogger
	scratch string
	remote  *servers.Remote
	state   home.State
	parts   evidence.Parts
}

func (a *audit) open(ctx context.Context, file string) error {
	c, err := readCredential(file)
	if err != nil {
		return err
	}
	memory, err := loadAuditMemory(file+".state", c)
	if err != nil {
		return err
	}

	head, err := a.findHead(ctx, c, memory)
	if err != nil {
		return err
	}
	gate, err := a.openScratch(c)
	if err != nil {
		return err
	}

	a.parts = evidence.Parts{Follower: commit.NewFollower(gate, nil), Tokens: memory}
	if err = a.parts.Reload(ctx, head); errors.Is(err, commit.ErrNoGoodCopy) || errors.Is(err, cloudio.ErrCorrupt) {
		return errkind.Errorf(segment.ErrLost, "the catalog cannot be read: %v", err)
	}
	return err
}

func (a *audit) openScratch(c credential) (_ *commit.Gate, err error) {
	if a.scratch, err = os.MkdirTemp("", "fmsrfs-audit-"); err != nil {
		return nil, err
	}

	h, s := home.Dir(a.scratch), &a.state
	if err := h.MakeFolders(); err != nil {
		return nil, err
	}

	s.Assume(home.Identity{Archive: c.Archive, Shape: c.Shape})
	s.Disk = volume.Directory(h.Spool())
	if s.Index, err = local.CreateIndex(h.Index(), volume.NewSpace(a.scratch)); err != nil {
		return nil, err
	}
	if s.Spool, err = local.OpenSpool(s.Index, local.SpoolOptions{Disk: s.Disk}); err != nil {
		return nil, err
	}

	facts, err := ledger.Open(s.Index, s.Spool)
	if err != nil {
		return nil, err
	}
	return commit.NewGate(commit.Parts{Remote: a.remote, State: s, Ledger: facts, Logger: a.logger})
}

// close has only scratch and connections to lose.
func (a *audit) close() {
	if a.remote != nil {
		_ = a.remote.Pool.Close()
	}
	if a.state.Index != nil {
		_ = a.state.Index.Close()
	}
	_ = os.RemoveAll(a.scratch)
}

// findHead follows the log's server list, so that it finds replacements.
func (a *audit) findHead(ctx context.Context, c credential, memory *auditMemory) (head catalog.Commit, err error) {
	settings := c.settings(memory.Servers)
	roster := c.Shape.Plain()
	if c.Rostered || len(settings) != c.Shape.Servers {
		roster = catalog.Scouting(config.URLs(settings), c.Shape)
	}

	for ; ; roster, settings = head.RosterOr(c.Shape), c.settings(head.URLs()) {
		a.close()
		if a.remote, err = servers.Connect(c.keys(), c.Shape, roster, settings[:roster.Last], inject.From(ctx).Dial); err != nil {
			return head, err
		}
		a.remote.Pool.Probe(ctx)

		before := head.Position()
		if head, _, err = a.remote.Log.Newest(ctx); errors.Is(err, catalog.ErrUnsupported) || errors.Is(err, catalog.ErrKeyReplaced) {
			return head, err
		} else if err != nil && a.remote.Pool.KeyReplaced() {
			return head, catalog.ErrKeyReplaced
		} else if err != nil {
			return head, fmt.Errorf("%w; an auditor needs read access to each cloud, in its own environment", err)
		}

		same := roster.Equal(head.RosterOr(c.Shape)) && slices.Equal(head.URLs(), a.remote.Pool.URLsByNumber())
		if same || head.Position().Compare(before) <= 0 {
			break
		}
	}

	if head.Position().Compare(memory.Head) < 0 {
		return head, errkind.Errorf(segment.ErrLost, "the servers offer commit %d, but commit %d has existed: the catalog was rolled back; tell the archive's owner",
			head.Number, memory.Head.Number)
	}

	memory.saw(head.Head)
	return head, nil
}
