package check

import (
	"crypto/ed25519"
	"encoding/json"
	"fmt"
	"slices"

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
	Servers  []credentialServer `json:"servers"` // by number

	Rostered bool `json:"rostered,omitempty"`
	// Former are the keys that protect the segments from before rotations, the oldest first.
	Former []formerKey `json:"former,omitempty"`
}

type formerKey struct {
	AuditKey []byte `json:"audit_key"`
	Verifier []byte `json:"verifier"`
}

func (k formerKey) isWhole() bool {
	return len(k.AuditKey) == len(integrity.AuditKey{}) && len(k.Verifier) == ed25519.PublicKeySize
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

	keys, roster := gate.Keys(), gate.Pool.Roster()
	c := credential{
		Format: credentialFormat, Archive: gate.Identity().Archive, Shape: gate.Identity().Shape, Rostered: roster.Extended,
		AuditKey: keys.Audit[:], Verifier: keys.Verifier, Head: gate.Sent().Position(), Servers: make([]credentialServer, roster.Last),
	}
	for _, former := range keys.Former {
		c.Former = append(c.Former, formerKey{AuditKey: former.Audit[:], Verifier: former.Verifier})
	}
	for _, i := range roster.Members().Indexes() {
		server := gate.Pool.Servers[i]
		c.Servers[roster.Number(i)-1] = credentialServer{URL: server.URL(), AgentToken: server.AuditToken()}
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
	if err != nil || c.Format != credentialFormat ||
		slices.ContainsFunc(append(c.Former, formerKey{c.AuditKey, c.Verifier}), func(k formerKey) bool { return !k.isWhole() }) || c.keys().ArchiveID() != c.Archive ||
		len(c.Servers) < c.Shape.Servers || servers.Params(c.Shape, config.Default()).Validate() != nil {
		return c, fmt.Errorf("%s is not an intact audit credential; have the owner run `fmsrfs audit export` again", file)
	}
	return c, nil
}

func (c credential) keys() catalog.Keys {
	keys := catalog.Keys{Audit: integrity.AuditKey(c.AuditKey), Verifier: c.Verifier}
	for _, former := range c.Former {
		keys.Former = append(keys.Former, catalog.Keys{Audit: integrity.AuditKey(former.AuditKey), Verifier: former.Verifier})
	}
	return keys
}

// settings returns the servers at their present URLs. An agent's token goes only
// to the agent that it was made for.
func (c credential) settings(urls []string) []config.Server {
	settings := make([]config.Server, max(len(c.Servers), len(urls)))
	for i, url := range urls {
		settings[i].URL = url
	}

	for i, server := range c.Servers {
		settings[i].URL = server.URL
		if i < len(urls) && (urls[i] == "" || !dial.Overlap(urls[i], server.URL)) {
			settings[i].URL = urls[i]
		} else if server.AgentToken != "" {
			settings[i].Credentials = map[string]string{agent.TokenVariable: server.AgentToken}
		}
	}
	return settings
}
