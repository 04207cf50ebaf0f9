package cluster

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"time"
)

// Files in a cluster's folder.
const (
	certificateFile = "/certificate.pem"
	keyFile         = "/key.pem"
	kubeconfigFile  = "/kubeconfig"
)

// credentials are one self-signed certificate and its key, made for one cluster,
// where they serve as the authority, the API server and every client.
type credentials struct{ certificate, key []byte }

func newCredentials() (credentials, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return credentials{}, err
	}
	template := &x509.Certificate{
		Subject:     pkix.Name{CommonName: "admin", Organization: []string{"system:masters"}},
		IPAddresses: []net.IP{net.ParseIP(gateway), net.ParseIP("127.0.0.1"), net.ParseIP("10.96.0.1")},
		NotBefore:   time.Now().Add(-time.Hour),
		NotAfter:    time.Now().AddDate(1, 0, 0),
		KeyUsage:    x509.KeyUsageDigitalSignature | x509.KeyUsageCertSign,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
		IsCA:        true, BasicConstraintsValid: true,
	}
	certificate, certificateErr := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	private, keyErr := x509.MarshalECPrivateKey(key)
	return credentials{
		certificate: pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}),
		key:         pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Bytes: private}),
	}, errors.Join(certificateErr, keyErr)
}

func (c *Cluster) issueCredentials() (err error) {
	if c.credentials, err = newCredentials(); err != nil {
		return err
	}
	pair, err := tls.X509KeyPair(c.credentials.certificate, c.credentials.key)
	if err != nil {
		return err
	}
	roots := x509.NewCertPool()
	roots.AddCert(pair.Leaf)
	c.client = &http.Client{Timeout: patience, Transport: &http.Transport{
		ForceAttemptHTTP2: true,
		TLSClientConfig:   &tls.Config{RootCAs: roots, Certificates: []tls.Certificate{pair}},
	}}
	return errors.Join(
		os.WriteFile(c.Dir+certificateFile, c.credentials.certificate, 0o600),
		os.WriteFile(c.Dir+keyFile, c.credentials.key, 0o600),
		os.WriteFile(c.KubeconfigFile(), c.Kubeconfig(APIAddress), 0o600),
	)
}

// KubeconfigFile returns the path of a kubeconfig for use inside the test node.
func (c *Cluster) KubeconfigFile() string { return c.Dir + kubeconfigFile }

// Kubeconfig returns an administrator's kubeconfig for an address that leads to
// the API server.
func (c *Cluster) Kubeconfig(address string) []byte {
	encode := base64.StdEncoding.EncodeToString
	return fmt.Appendf(nil, `apiVersion: v1
kind: Config
current-context: test
contexts: [{name: test, context: {cluster: test, user: admin}}]
clusters: [{name: test, cluster: {server: "https://%s", certificate-authority-data: %q}}]
users: [{name: admin, user: {client-certificate-data: %[2]q, client-key-data: %q}}]
`, address, encode(c.credentials.certificate), encode(c.credentials.key))
}
