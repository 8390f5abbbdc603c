package dial

import (
	"strings"

	"github.com/fmsrfs/fmsrfs/cloudio"
	"github.com/fmsrfs/fmsrfs/internal/agent"
)

const agentScheme = "fmsr"

func init() {
	schemes[agentScheme] = scheme{
		form:      "fmsr://HOST:PORT?pin=PIN",
		params:    []string{"pin"},
		normalize: normalizeAgent,
		open:      openAgent,
	}
}

func normalizeAgent(p *place) error {
	if p.path != "" {
		return malformed(agentScheme)
	}

	p.host = strings.ToLower(p.host)
	if p.params.Has("pin") {
		p.params.Set("pin", strings.ToLower(p.params.Get("pin")))
	}

	return agentEndpoint(*p).Validate()
}

func agentEndpoint(p place) agent.Endpoint {
	return agent.Endpoint{Address: p.host, Pin: p.params.Get("pin")}
}

func openAgent(p place, v variables) (cloudio.Store, error) {
	token := v.get(agent.TokenVariable)
	if token == "" {
		return nil, v.lacking(agent.TokenVariable)
	}

	return agent.NewClient(agentEndpoint(p), token), nil
}

var _ agent.Provider = (*Connection)(nil)

// Agent returns the server's agent, which counts its computations in the
// connection's meter, or nil for a thin server.
func (c *Connection) Agent() *agent.Client {
	if client, ok := c.Backend.(*agent.Client); ok {
		return client.Metered(c.Meter)
	}

	return nil
}
