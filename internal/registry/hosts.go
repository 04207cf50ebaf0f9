package registry

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/imageref"
	"github.com/cri-oci/cri-oci/internal/textfile"
)

const (
	dockerHubAPI  = "registry-1.docker.io"
	maxConfigFile = 4 << 20
)

type capability uint8

const (
	canPull    capability = 1 << iota // fetch by digest
	canResolve                        // be trusted with what a tag stands for
	canPush
	canAll = canPull | canResolve | canPush
)

func (c capability) String() string {
	switch c {
	case canPull:
		return "pull"
	case canResolve:
		return "resolve"
	}
	return "push"
}

// host is how to reach one registry or mirror.
type host struct {
	url         *url.URL // of the API's root; nil for the registry's own address
	can         capability
	header      http.Header
	dialTimeout time.Duration
	cas         []string
	clients     []keyPair
	skipVerify  *bool

	mayBePlain    bool // fall back to HTTP if it does not speak TLS
	trustLoopback bool // accept any certificate from a loopback address
}

type keyPair struct{ cert, key string }

// loadHosts returns the hosts of a registry in the order to try them: mirrors, then the server.
func loadHosts(dirs []string, registry string) ([]host, error) {
	hosts := []host{{can: canAll}}
	dir, err := findHostDir(dirs, registry)
	if dir != "" {
		hosts, err = readHostDir(dir)
	}
	if err != nil {
		return nil, errkind.Invalid.Mark(err)
	}
	for i := range hosts {
		hosts[i].complete(registry)
	}
	return hosts, nil
}

func findHostDir(dirs []string, registry string) (string, error) {
	names := []string{registry, "_default"}
	if i := strings.LastIndexByte(registry, ':'); i > 0 {
		names = []string{registry[:i] + "_" + registry[i+1:] + "_", registry, "_default"}
	}
	for _, name := range names {
		for _, dir := range dirs {
			path := filepath.Join(dir, name)
			if _, err := os.Stat(path); err == nil {
				return path, nil
			} else if !errors.Is(err, fs.ErrNotExist) {
				return "", err
			}
		}
	}
	return "", nil
}

func readHostDir(dir string) ([]host, error) {
	path := filepath.Join(dir, "hosts.toml")
	text, err := textfile.Read(path, maxConfigFile)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	if len(text) == 0 {
		return readDockerCerts(dir)
	}
	hosts, err := parseHostsFile(text, dir)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return hosts, nil
}

// readDockerCerts reads Docker's layout: *.crt are authorities, *.cert and *.key a client's.
func readDockerCerts(dir string) ([]host, error) {
	entries, err := os.ReadDir(dir)
	h := host{can: canAll}
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		switch filepath.Ext(path) {
		case ".crt":
			h.cas = append(h.cas, path)
		case ".cert":
			key := strings.TrimSuffix(path, ".cert") + ".key"
			if _, err := os.Stat(key); err != nil {
				key = path
			}
			h.clients = append(h.clients, keyPair{path, key})
		}
	}
	return []host{h}, err
}

// complete settles the address, and whether it is reached with TLS.
func (h *host) complete(registry string) {
	tlsConfigured := h.cas != nil || h.clients != nil || h.skipVerify != nil
	if h.url != nil {
		// As in containerd, "http://" beside TLS settings means "try both".
		if h.url.Scheme == "http" && tlsConfigured && h.url.Port() != "" && h.url.Port() != "80" {
			h.url.Scheme, h.mayBePlain = "https", true
		}
		return
	}
	h.url = &url.URL{Scheme: "https", Host: registry, Path: "/v2"}
	switch {
	case registry == imageref.DockerHub:
		h.url.Host = dockerHubAPI
	case isLoopback(h.url) && h.url.Port() == "80":
		h.url.Scheme = "http"
	case isLoopback(h.url):
		h.mayBePlain, h.trustLoopback = true, h.cas == nil && h.skipVerify == nil
	}
}

func (h *host) tlsConfig() (*tls.Config, error) {
	config := &tls.Config{InsecureSkipVerify: h.skipVerify != nil && *h.skipVerify}
	if h.cas != nil {
		if config.RootCAs, _ = x509.SystemCertPool(); config.RootCAs == nil {
			config.RootCAs = x509.NewCertPool()
		}
	}
	for _, path := range h.cas {
		pem, err := textfile.Read(path, maxConfigFile)
		if err != nil {
			return nil, errkind.Invalid.Errorf("certificate authority of %s: %w", h.url.Host, err)
		}
		if !config.RootCAs.AppendCertsFromPEM(pem) {
			return nil, errkind.Invalid.Errorf("certificate authority of %s: %s holds no PEM certificate", h.url.Host, path)
		}
	}
	for _, pair := range h.clients {
		cert, err := pair.load()
		if err != nil {
			return nil, errkind.Invalid.Errorf("client certificate %s: %w", pair.cert, err)
		}
		config.Certificates = append(config.Certificates, cert)
	}
	return config, nil
}

func (p keyPair) load() (tls.Certificate, error) {
	cert, err := textfile.Read(p.cert, maxConfigFile)
	if err != nil {
		return tls.Certificate{}, err
	}
	key, err := textfile.Read(p.key, maxConfigFile)
	if err != nil {
		return tls.Certificate{}, err
	}
	return tls.X509KeyPair(cert, key)
}
