package testenv

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// Certificates names the PEM files of a private authority, and of a certificate that it has issued
// to 127.0.0.1 as a server and as a client.
type Certificates struct {
	CA, Cert, Key string
	// Roots trusts the authority alone.
	Roots *x509.CertPool
}

// NewCertificates makes the files in a folder of the test's.
func NewCertificates(t testing.TB) Certificates {
	t.Helper()
	return writeCertificates(t, t.TempDir())
}

func writeCertificates(t testing.TB, dir string) Certificates {
	write := func(name, kind string, der []byte) string {
		path := filepath.Join(dir, name)
		must(t, os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600))
		return path
	}
	issue := func(template, issuer *x509.Certificate, issuerKey *ecdsa.PrivateKey) (*x509.Certificate, *ecdsa.PrivateKey) {
		key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
		must(t, err)
		if issuer == nil {
			issuer, issuerKey = template, key
		}
		template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)
		der, err := x509.CreateCertificate(rand.Reader, template, issuer, &key.PublicKey, issuerKey)
		must(t, err)
		issued, err := x509.ParseCertificate(der)
		must(t, err)
		return issued, key
	}
	ca, caKey := issue(&x509.Certificate{Subject: pkix.Name{CommonName: "test authority"}, IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign}, nil, nil)
	leaf, key := issue(&x509.Certificate{Subject: pkix.Name{CommonName: "test server"}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}, ca, caKey)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	must(t, err)
	roots := x509.NewCertPool()
	roots.AddCert(ca)
	return Certificates{write("ca.pem", "CERTIFICATE", ca.Raw), write("server.crt", "CERTIFICATE", leaf.Raw), write("server.key", "PRIVATE KEY", keyDER), roots}
}

// StartSecurePostgres starts a server that takes only TLS connections, from the user weir with a
// password. It returns the file of the authority that issued the server's certificate.
func StartSecurePostgres(t testing.TB, password string) (s *Server, caFile string) {
	t.Helper()
	s = StartPostgres(t)
	data := filepath.Join(s.p.dir, "data")
	files := writeCertificates(t, data)
	owner, err := postgresOwner()
	must(t, err)
	if owner != nil {
		must(t, errors.Join(os.Chown(files.Cert, int(owner.Uid), -1), os.Chown(files.Key, int(owner.Uid), -1)))
	}
	must(t, execSQL(s.URL(), "ALTER USER weir PASSWORD '"+password+"'"))
	must(t, execSQL(s.URL(), "ALTER SYSTEM SET ssl = on"))
	must(t, os.WriteFile(filepath.Join(data, "pg_hba.conf"), []byte("hostssl all weir 127.0.0.1/32 scram-sha-256\n"), 0o600))
	s.Restart()
	return s, files.CA
}
