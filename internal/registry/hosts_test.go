package registry

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

func describe(t *testing.T, dirs []string, registry string) (lines []string) {
	t.Helper()
	hosts, err := loadHosts(dirs, registry)
	must(t, err)
	for _, h := range hosts {
		line := fmt.Sprintf("%v can=%03b %v %v %v %v plain=%v", h.url, uint8(h.can), h.cas, h.clients, h.header, h.dialTimeout, h.mayBePlain)
		for _, dir := range dirs {
			line = strings.ReplaceAll(line, filepath.Join(dir, registry), ".")
		}
		lines = append(lines, line)
	}
	return lines
}

func TestAHostsFileMeansWhatItMeansToContainerd(t *testing.T) {
	raw, err := os.ReadFile("testdata/hosts.toml")
	must(t, err)
	windows := "\ufeff" + strings.ReplaceAll(string(raw), "\n", "\r\n")
	var wide []byte
	for _, unit := range utf16.Encode([]rune(windows)) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	want := []string{
		"https://z.test/v2/cache can=011 [./a.pem ./b.pem] [{./c.cert ./c.key} {./both.pem ./both.pem} {./single.pem ./single.pem}] map[X-Two:[1 2]] 2s plain=false",
		"https://a.test:5000/v2 can=001 [] [] map[] 0s plain=true",
		"https://m.test/path/v2 can=111 [] [] map[] 0s plain=false",
		"https://registry.test/v2 can=111 [/certs/root.pem] [] map[X-Site:[one]] 0s plain=false",
	}
	for _, text := range []string{string(raw), windows, string(wide)} {
		if got := describe(t, hostsDir(t, "name.test", text), "name.test"); !slices.Equal(got, want) {
			t.Errorf("got\n%s", strings.Join(got, "\n"))
		}
	}
}

func TestWhereARegistryIsLookedFor(t *testing.T) {
	dirs := slices.Concat(hostsDir(t, "_default", `server = "default.test"`), hostsDir(t, "a.test_5000_", `server = "own.test"`))
	for _, c := range []struct {
		dirs           []string
		registry, want string
	}{
		{dirs, "a.test:5000", "https://own.test/v2 "},
		{dirs, "b.test", "https://default.test/v2 "},
		{nil, "docker.io", "https://registry-1.docker.io/v2 "},
		{nil, "localhost:80", "http://localhost:80/v2 "},
		{nil, "b.test:5000", "https://b.test:5000/v2 can=111 [] [] map[] 0s plain=false"},
		{nil, "[::1]:5000", "https://[::1]:5000/v2 can=111 [] [] map[] 0s plain=true"},
	} {
		if got := describe(t, c.dirs, c.registry); len(got) != 1 || !strings.HasPrefix(got[0], c.want) {
			t.Errorf("%s is at %q, want %q", c.registry, got, c.want)
		}
	}
}

func TestABadHostsFileIsAnErrorAndNoWayAroundTheMirror(t *testing.T) {
	for text, words := range map[string]string{
		"\n\nserver = ":                  "hosts.toml: line 3",
		"\nskip_verify = 'yes'":          "line 2",
		`server = "ftp://a.test"`:        "not an HTTP or HTTPS address",
		"[host.a]\ncapabilities = ['x']": `host "a": capability "x"`,
		"ca = 1":                         "ca is neither",
		"client = [['a', 'b', 'c']]":     "client is neither",
		`header = {a = "b\r\nc: d"}`:     `header "a"`,
		`dial_timeout = "5"`:             "dial_timeout",
	} {
		_, err := loadHosts(hostsDir(t, "a.test", text), "a.test")
		wantError(t, err, errkind.Invalid, words)
	}
}

func FuzzHostsFile(f *testing.F) {
	raw, _ := os.ReadFile("testdata/hosts.toml")
	f.Add(raw)
	f.Fuzz(func(t *testing.T, text []byte) {
		hosts, err := parseHostsFile(text, "/dir")
		for _, h := range hosts {
			if h.complete("a.test"); err == nil && (h.url.Host == "" || !strings.HasPrefix(h.url.Scheme, "http")) {
				t.Errorf("%v is no address", h.url)
			}
		}
	})
}

func TestPrivateAuthoritiesAndClientCertificates(t *testing.T) {
	s := newServer(t, serveContent)
	s.Config.ErrorLog = log.New(io.Discard, "", 0)
	s.TLS = &tls.Config{ClientAuth: tls.RequireAnyClientCert}
	s.StartTLS()
	key, err := x509.MarshalPKCS8PrivateKey(s.TLS.Certificates[0].PrivateKey)
	must(t, err)
	cert := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: s.Certificate().Raw})
	try := func(text string) error {
		dirs := hostsDir(t, s.host, text)
		for name, data := range map[string][]byte{"ca.crt": cert, "me.cert": cert, "me.key": pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})} {
			must(t, os.WriteFile(filepath.Join(dirs[0], s.host, name), data, 0o600))
		}
		return fetch(t.Context(), open(t, s.host+"/app", Options{HostsDirs: dirs}), blob)
	}
	server, client := fmt.Sprintf("server = %q\n", s.URL), "client = [['me.cert', 'me.key']]\n"
	must(t, try(server+client+"ca = 'ca.crt'"))
	must(t, try(server+client+"skip_verify = true"))
	must(t, try(client)) // loopback, with nothing said of its certificate
	must(t, try(""))     // Docker's layout
	wantError(t, try(server+client), errkind.Unavailable, "unknown authority")
	wantError(t, try(server+"ca = 'ca.crt'"), errkind.Unavailable, s.host)
}
