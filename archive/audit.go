package archive

import (
	"context"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/fmsrfs/fmsrfs/cache"
	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/agent"
	"github.com/fmsrfs/fmsrfs/internal/base/smallfile"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/damage"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/servers/dial"
)

const credentialFormat = "fmsrfs audit credential 1"

// credential is what an auditor gets. It opens segment records and shards, but no
// name and no blob, and it can sign nothing.
type credential struct {
	Format   string             `json:"format"`
	Archive  string             `json:"archive"`
	Shape    catalog.Shape      `json:"shape"`
	AuditKey []byte             `json:"audit_key"`
	Verifier []byte             `json:"verifier"`
	Head     catalog.Position   `json:"head"`
	Servers  []credentialServer `json:"servers"`
}

type credentialServer struct {
	URL string `json:"url"`
	// AgentToken lets its holder read from an agent and challenge it, but not write.
	AgentToken string `json:"agent_token,omitempty"`
}

// ExportAudit writes a new file with which a third party can run Audit. It stays
// valid through later uploads and repairs, and holds no cloud credential.
func (a *Archive) ExportAudit(_ context.Context, file string) error {
	if present(file) {
		if _, err := readCredential(file); err != nil {
			return fmt.Errorf("%s exists, and is no audit credential; choose another name", file)
		}
	}

	c := credential{
		Format: credentialFormat, Archive: a.identity.Archive, Shape: a.identity.Shape,
		AuditKey: a.keys.Audit[:], Verifier: a.keys.Verifier, Head: a.sentHead().Position(),
	}
	for _, server := range a.pool.Servers {
		c.Servers = append(c.Servers, credentialServer{URL: server.URL(), AgentToken: server.AuditToken()})
	}

	text, err := json.MarshalIndent(c, "", "  ")
	if err != nil {
		return err
	}
	if err := smallfile.WriteFile(file, append(text, '\n')); err != nil {
		return fmt.Errorf("%w; name a file in a directory that you can write to", err)
	}
	return nil
}

func readCredential(file string) (c credential, err error) {
	text, err := smallfile.Read(file)
	if err != nil {
		return c, fmt.Errorf("%w; name the file that `fmsrfs audit export` wrote", err)
	}

	err = json.Unmarshal([]byte(text), &c)
	if err != nil || c.Format != credentialFormat || len(c.AuditKey) != len(integrity.AuditKey{}) ||
		len(c.Verifier) != ed25519.PublicKeySize || c.keys().ArchiveID() != c.Archive ||
		len(c.Servers) != c.Shape.Servers || paramsOf(c.Shape, config.Default()).Validate() != nil {
		return c, fmt.Errorf("%s is not an intact audit credential; have the owner run `fmsrfs audit export` again", file)
	}
	return c, nil
}

func (c credential) keys() catalog.Keys {
	return catalog.Keys{Audit: integrity.AuditKey(c.AuditKey), Verifier: c.Verifier}
}

// settings returns the servers at their present URLs. An agent's token goes only
// to the agent that it was made for.
func (c credential) settings(urls []string) []config.Server {
	settings := make([]config.Server, len(c.Servers))

	for i, server := range c.Servers {
		settings[i].URL = server.URL
		if i < len(urls) && !dial.Overlap(urls[i], server.URL) {
			settings[i].URL = urls[i]
		} else if server.AgentToken != "" {
			settings[i].Credentials = map[string]string{agent.TokenVariable: server.AgentToken}
		}
	}
	return settings
}

// Audit checks an archive with a credential from ExportAudit, and needs no home.
// It keeps what it must remember in a file beside the credential, named like it
// with ".state" added.
func Audit(ctx context.Context, file string, o CheckOptions) (result CheckResult, err error) {
	if o.Repair || len(o.Paths) > 0 {
		return result, invalid("an auditor can neither repair nor name files")
	}
	c, err := readCredential(file)
	if err != nil {
		return result, err
	}
	memory, err := loadAuditMemory(file+".state", c)
	if err != nil {
		return result, err
	}

	scratch, err := os.MkdirTemp("", "fmsrfs-audit-")
	if err != nil {
		return result, err
	}
	defer os.RemoveAll(scratch)

	a := newArchive(home(scratch), nil)
	defer func() { _ = a.release() }() // all of it is scratch

	if err := a.openAsAuditor(ctx, c, memory); err != nil {
		return result, err
	}
	return a.Check(ctx, o)
}

// openAsAuditor makes a follower that has the segment records and nothing else.
func (a *Archive) openAsAuditor(ctx context.Context, c credential, memory *auditMemory) (err error) {
	a.settings = config.Default()

	head, err := a.findAsAuditor(ctx, c, memory)
	if err != nil {
		return err
	}
	if err := a.home.makeFolders(); err != nil {
		return err
	}

	l := &local{identity: identity{Archive: c.Archive, Shape: c.Shape}, disk: cache.Directory(a.home.spool()), tokens: memory}
	if l.index, err = cache.CreateIndex(a.home.index(), cache.NewSpace(string(a.home))); err != nil {
		return err
	}
	if l.spool, _, err = cache.OpenSpool(l.index, cache.SpoolOptions{Disk: l.disk}); err != nil {
		return errors.Join(err, l.index.Close())
	}

	a.local, a.events = l, newEventLog(l.index)
	l.spool.Refuse(errFollower)
	if l.ledger, err = damage.Open(l.index); err != nil {
		return err
	}
	if err = a.reload(ctx, head); errors.Is(err, errNoGoodCopy) || errors.Is(err, cloudio.ErrCorrupt) {
		return errorOf(ErrLost, "the catalog cannot be read: %v", err)
	}
	return err
}

// findAsAuditor follows the log's server list, so that it finds replacements.
func (a *Archive) findAsAuditor(ctx context.Context, c credential, memory *auditMemory) (head catalog.Commit, err error) {
	for urls := memory.Servers; ; urls = head.Servers {
		if a.remote != nil {
			_ = a.pool.Close() // only connections are left to lose
		}
		if a.remote, err = connect(c.keys(), c.Shape, c.settings(urls), nil); err != nil {
			return head, err
		}

		a.pool.Probe(ctx)
		before := head.Position()
		if head, _, err = a.log.Newest(ctx); errors.Is(err, catalog.ErrUnsupported) {
			return head, err
		} else if err != nil {
			return head, fmt.Errorf("%w; an auditor needs read access to each cloud, in its own environment", err)
		}
		if slices.Equal(head.Servers, a.pool.URLs()) || head.Position().Compare(before) <= 0 {
			break
		}
	}

	if head.Position().Compare(memory.Head) < 0 {
		return head, errorOf(ErrLost, "the servers offer commit %d, but commit %d has existed: the catalog was rolled back; tell the archive's owner",
			head.Number, memory.Head.Number)
	}
	memory.saw(head.Head)
	return head, nil
}
