package agent

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// A peerRule allows either a host name or a range of addresses. Names are
// compared as written, so that nothing is even looked up for a stranger.
type peerRule struct {
	name   string
	prefix netip.Prefix
	// port is empty for any.
	port string
}

type peerRules []peerRule

var loopbackPeers = []string{"localhost", "127.0.0.0/8", "::1"}

func parsePeerRules(texts []string) (peerRules, error) {
	if len(texts) == 0 {
		texts = loopbackPeers
	}

	var rules peerRules

	for _, text := range texts {
		rule, ok := parsePeerRule(text)
		if !ok {
			return nil, fmt.Errorf("cannot allow the peer %q: write HOST, HOST:PORT or a prefix such as 10.0.0.0/24", text)
		}

		rules = append(rules, rule)
	}

	return rules, nil
}

func parsePeerRule(text string) (peerRule, bool) {
	if prefix, err := netip.ParsePrefix(text); err == nil {
		return peerRule{prefix: prefix}, true
	}

	host, port, err := net.SplitHostPort(text)
	if err != nil {
		host, port = text, ""
	} else if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return peerRule{}, false
	}

	if address, err := netip.ParseAddr(host); err == nil {
		return peerRule{prefix: netip.PrefixFrom(address, address.BitLen()), port: port}, true
	}

	return peerRule{name: host, port: port}, host != "" && !strings.ContainsAny(host, "/:*@?#, ")
}

// check refuses a peer that no rule allows. The zero endpoint is the agent itself.
func (rules peerRules) check(peer Endpoint) error {
	if peer == (Endpoint{}) {
		return nil
	}

	if err := peer.Validate(); err != nil {
		return denied("%v", err)
	}

	host, port, _ := net.SplitHostPort(peer.Address)
	address, _ := netip.ParseAddr(host) // for a name it is invalid, and in no prefix

	allows := func(rule peerRule) bool {
		return (rule.port == "" || rule.port == port) && (strings.EqualFold(rule.name, host) || rule.prefix.Contains(address))
	}

	if !slices.ContainsFunc(rules, allows) {
		return denied("the peer %s is not allowed; start the agent with --allow-peer %[1]s", peer.Address)
	}

	return nil
}
