package agent

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"strings"
)

// TokenVariable holds the token, for the agent and for its clients.
const TokenVariable = "FMSRFS_AGENT_TOKEN"

const readOnlyPrefix = "read-only-"

// ReadOnlyToken returns a token with which an agent allows Get, List and sketches
// and nothing else. The full token cannot be computed from it.
func ReadOnlyToken(token string) string {
	if token == "" || strings.HasPrefix(token, readOnlyPrefix) {
		return token
	}

	return readOnlyPrefix + deriveText(token, "read-only")
}

// bearer returns the Authorization header for a token, which may hold any bytes.
func bearer(token string) string {
	return "Bearer " + deriveText(token, "bearer")
}

func deriveText(token, purpose string) string {
	mac := hmac.New(sha256.New, []byte(token))
	mac.Write([]byte("fmsrfs/1/agent/" + purpose))

	return base64.RawURLEncoding.EncodeToString(mac.Sum(nil))
}
