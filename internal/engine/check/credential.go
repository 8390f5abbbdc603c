package check

import (
	"crypto/ed25519"
	"encoding/json"
	"fmt"

	"github.com/fmsrfs/fmsrfs/integrity"
	"github.com/fmsrfs/fmsrfs/internal/agent"
	"github.com/fmsrfs/fmsrfs/internal/base/smallfile"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/commit"
	"github.com/fmsrfs/fmsrfs/internal/home"
	"github.com/fmsrfs/fmsrfs/internal/home/config"
	"github.com/fmsrfs/fmsrfs/internal/servers"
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

// ExportAudit writes a credential for Audit.
func ExportAudit(gate *commit.Gate, file string) error {
	if home.Present(file) {
		if _, err := readCredential(file); err != nil {
			return fmt.Errorf("%s exists, and is no audit credential; choose another name", file)
		}
	}

	c := credential{
		Format: credentialFormat, Archive: gate.Identity.Archive, Shape: gate.Shape,
		AuditKey: gate.Keys.Audit[:], Verifier: gate.Keys.Verifier, Head: gate.Sent().Position(),
	}
	for _, server := range gate.Pool.Servers {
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
		len(c.Servers) != c.Shape.Servers || servers.Params(c.Shape, config.Default()).Validate() != nil {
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
