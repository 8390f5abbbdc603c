package agent

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/smallfile"
)

const (
	// identityFile has both key and certificate, so that a crash cannot part them.
	identityFile = "identity.pem"
	validYears   = 100
)

func loadCertificate(o Options) (tls.Certificate, error) {
	certFile, keyFile := o.CertFile, o.KeyFile

	switch {
	case (certFile == "") != (keyFile == ""):
		return tls.Certificate{}, errors.New("give both a certificate and its key, or neither")
	case certFile == "" && o.StateDir == "":
		return tls.Certificate{}, errors.New("an agent needs a directory for its certificate: give --state DIR")
	case certFile == "":
		certFile = filepath.Join(o.StateDir, identityFile)
		keyFile = certFile

		if err := ensureIdentity(certFile); err != nil {
			return tls.Certificate{}, fmt.Errorf("making the agent's certificate: %w", err)
		}
	}

	certificate, err := tls.LoadX509KeyPair(certFile, keyFile)
	if err != nil {
		return certificate, fmt.Errorf("loading the certificate %s: %w", certFile, err)
	}

	return certificate, nil
}

func ensureIdentity(path string) error {
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}

	identity, err := newIdentity()
	if err != nil {
		return err
	}

	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}

	return smallfile.WriteFile(path, identity)
}

// newIdentity returns a key and its self-signed certificate, as PEM.
func newIdentity() ([]byte, error) {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}

	now := time.Now()
	template := &x509.Certificate{Subject: pkix.Name{CommonName: "fmsrfs agent"}, NotBefore: now, NotAfter: now.AddDate(validYears, 0, 0)}

	certificate, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	if err != nil {
		return nil, err
	}

	key, err := x509.MarshalPKCS8PrivateKey(private)
	if err != nil {
		return nil, err
	}

	return slices.Concat(
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}),
	), nil
}

// publicName returns a host name for which this system trusts the certificate.
func publicName(certificate tls.Certificate) string {
	intermediates := x509.NewCertPool()

	for _, der := range certificate.Certificate[1:] {
		if parsed, err := x509.ParseCertificate(der); err == nil {
			intermediates.AddCert(parsed)
		}
	}

	for _, name := range certificate.Leaf.DNSNames {
		_, err := certificate.Leaf.Verify(x509.VerifyOptions{DNSName: name, Intermediates: intermediates})
		if err == nil && !strings.Contains(name, "*") {
			return name
		}
	}

	return ""
}
