package agent

import (
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"
)

const (
	idleConnections = 32
	// A client drops an idle connection before the agent would.
	clientIdle = time.Minute
	serverIdle = 2 * clientIdle
	// continueWait is how long an upload waits for the agent's consent.
	continueWait = 10 * time.Second
	maxHeaders   = 16 << 10
)

var errWrongPin = errors.New("its certificate does not match the pin in the URL; use the URL that `fmsrfs serve` prints")

// Endpoint says where an agent is, and how to recognise it.
type Endpoint struct {
	// Address is HOST:PORT.
	Address string `json:"address"`
	// Pin is the result of [Pin]. Without one, the system's authorities decide.
	Pin string `json:"pin"`
}

// Pin returns the SHA-256 of a certificate's public key, in hexadecimal.
func Pin(certificate *x509.Certificate) string {
	sum := sha256.Sum256(certificate.RawSubjectPublicKeyInfo)
	return hex.EncodeToString(sum[:])
}

// Validate says what is wrong with a malformed endpoint.
func (e Endpoint) Validate() error {
	host, port, err := net.SplitHostPort(e.Address)
	if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil || host == "" || strings.ContainsAny(host, "/@?#% ") {
		return errors.New("an agent's address is HOST:PORT")
	}

	if pin, err := hex.DecodeString(e.Pin); e.Pin != "" && (err != nil || len(pin) != sha256.Size) {
		return errors.New("an agent's pin is 64 hexadecimal digits: copy the whole URL that `fmsrfs serve` prints")
	}

	return nil
}

// URL returns the server URL of the agent.
func (e Endpoint) URL() string {
	if e.Pin == "" {
		return "fmsr://" + e.Address
	}

	return "fmsr://" + e.Address + "?pin=" + e.Pin
}

// transport uses no proxy, and being a bare transport follows no redirect.
func (e Endpoint) transport() *http.Transport {
	config := &tls.Config{MinVersion: tls.VersionTLS13}

	if e.Pin != "" {
		config.InsecureSkipVerify = true // the pin takes the place of names and authorities
		config.VerifyConnection = func(state tls.ConnectionState) error {
			if !strings.EqualFold(Pin(state.PeerCertificates[0]), e.Pin) {
				return errWrongPin
			}

			return nil
		}
	}

	return &http.Transport{
		TLSClientConfig: config, TLSHandshakeTimeout: stallLimit, DisableCompression: true,
		MaxIdleConnsPerHost: idleConnections, IdleConnTimeout: clientIdle,
		ExpectContinueTimeout: continueWait, MaxResponseHeaderBytes: maxHeaders,
	}
}

// sharedTransport speaks HTTP/2. A check is hundreds of tiny calls, whose handshakes
// and headers would otherwise outweigh the sketches. Bulk data is faster without it.
func (e Endpoint) sharedTransport() *http.Transport {
	const pingAfter = 10 * time.Second

	t := e.transport()
	t.ForceAttemptHTTP2, t.HTTP2 = true, &http.HTTP2Config{SendPingTimeout: pingAfter}

	return t
}
