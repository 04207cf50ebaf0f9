package image_test

import (
	"bytes"
	"crypto"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/tls"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cri-oci/cri-oci/image"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/imageref"
	"github.com/cri-oci/cri-oci/internal/registry"
	"github.com/cri-oci/cri-oci/test/internal/images"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

// htpasswd lets in "me" with the password "secret".
const htpasswd = "me:$2b$04$HCC1kMab/dIj6T/WTSWN/.qXC78wjQZV2PkzON8lTKLTs7xxtXUOO\n"

var me = image.Credentials{Username: "me", Password: "secret"}

// startDistribution runs docker-registry in dir, with more settings as variables, and returns its address.
func startDistribution(t *testing.T, dir string, env ...string) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	address := listener.Addr().String()
	must(t, listener.Close())
	write(t, dir+"/registry.yml", fmt.Sprintf("version: 0.1\nhttp: {addr: %q}\nstorage: {inmemory: {}}\n", address))
	cmd := exec.CommandContext(t.Context(), "docker-registry", "serve", "registry.yml")
	cmd.Dir, cmd.Env = dir, env
	must(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
	rig.Eventually(t, func() error {
		conn, err := net.Dial("tcp", address)
		if err != nil {
			return err
		}
		return conn.Close()
	})
	return address
}

// makeCertificate writes cert.pem and key.pem for the loopback address.
func makeCertificate(t *testing.T, dir string) {
	shell(t, dir, `openssl req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=test -addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out cert.pem`)
}

func push(t *testing.T, name string, img images.Image, opts registry.Options) {
	ref, err := imageref.Parse(name)
	must(t, err)
	repo, err := registry.Open(ref, opts)
	must(t, err)
	defer repo.Close()
	blobs := []images.Blob{img.ConfigBlob(), img.ConfigBlob()} // the second is there already
	for _, l := range img.Layers {
		blobs = append(blobs, l.Blob)
	}
	for _, b := range blobs {
		must(t, repo.PushBlob(t.Context(), b.Descriptor, bytes.NewReader(b.Bytes)))
	}
	must(t, repo.PushManifest(t.Context(), ref.Tag, img.Manifest().MediaType, img.Manifest().Bytes))
}

func TestARegistryWithTLSAndAPassword(t *testing.T) {
	dir := t.TempDir()
	makeCertificate(t, dir)
	write(t, dir+"/htpasswd", htpasswd)
	host := startDistribution(t, dir, "REGISTRY_HTTP_TLS_CERTIFICATE=cert.pem", "REGISTRY_HTTP_TLS_KEY=key.pem",
		"REGISTRY_AUTH_HTPASSWD_REALM=test", "REGISTRY_AUTH_HTPASSWD_PATH=htpasswd")
	push(t, host+"/app", layered(file("a", "1")), registry.Options{Credentials: registry.Credentials(me)})
	n := newNode(t, image.Options{HostsDirs: []string{dir}})
	pull := func(name string, c image.Credentials) error {
		_, err := n.Pull(t.Context(), host+name, image.PullOptions{Credentials: c})
		return err
	}
	write(t, dir+"/"+host+"/hosts.toml", fmt.Sprintf("server = %q", host))
	wantError(t, pull("/app", me), errkind.Unavailable, "unknown authority")

	write(t, dir+"/"+host+"/hosts.toml", fmt.Sprintf("server = %q\nca = '../cert.pem'", host))
	wantError(t, pull("/app", image.Credentials{}), errkind.Unauthorized, "401 unauthorized")
	wantError(t, pull("/none", me), errkind.NotFound, "404 not found")
	must(t, pull("/app", me))
	equal(t, n.tree(n.List()[0])["/a"].Data, "1")
	// That the node has the image does not make a wrong password right.
	wantError(t, pull("/app", image.Credentials{Username: "me", Password: "wrong"}), errkind.Unauthorized, "401 unauthorized")
}

// tokenService grants me, and whoever has the identity token, the scopes that they ask for.
func tokenService(cert tls.Certificate) http.HandlerFunc {
	encode := func(v map[string]any) string {
		raw, _ := json.Marshal(v)
		return base64.RawURLEncoding.EncodeToString(raw)
	}
	return func(w http.ResponseWriter, r *http.Request) {
		access := []map[string]any{}
		if user, password, _ := r.BasicAuth(); r.FormValue("refresh_token") == "identity" || user == me.Username && password == me.Password {
			for scope := range strings.FieldsSeq(strings.Join(r.Form["scope"], " ")) {
				parts := strings.Split(scope, ":")
				access = append(access, map[string]any{"type": parts[0], "name": parts[1], "actions": strings.Split(parts[2], ",")})
			}
		}
		token := encode(map[string]any{"alg": "RS256", "x5c": cert.Certificate}) + "." +
			encode(map[string]any{"iss": "test", "aud": r.FormValue("service"), "exp": time.Now().Add(time.Hour).Unix(), "access": access})
		sum := sha256.Sum256([]byte(token))
		signature, _ := rsa.SignPKCS1v15(nil, cert.PrivateKey.(*rsa.PrivateKey), crypto.SHA256, sum[:])
		_ = json.NewEncoder(w).Encode(map[string]string{"token": token + "." + base64.RawURLEncoding.EncodeToString(signature)})
	}
}

func TestARegistryWithATokenService(t *testing.T) {
	dir := t.TempDir()
	makeCertificate(t, dir)
	cert, err := tls.LoadX509KeyPair(dir+"/cert.pem", dir+"/key.pem")
	must(t, err)
	tokens := httptest.NewServer(tokenService(cert))
	defer tokens.Close()
	host := startDistribution(t, dir, "REGISTRY_AUTH_TOKEN_REALM="+tokens.URL, "REGISTRY_AUTH_TOKEN_SERVICE=registry",
		"REGISTRY_AUTH_TOKEN_ISSUER=test", "REGISTRY_AUTH_TOKEN_ROOTCERTBUNDLE=cert.pem")
	push(t, host+"/team/app", layered(file("a", "1"), file("b", "2")), registry.Options{Credentials: registry.Credentials(me)})
	for _, c := range []image.Credentials{me, {IdentityToken: "identity"}} {
		n := newNode(t, image.Options{})
		_, err := n.Pull(t.Context(), host+"/team/app", image.PullOptions{})
		wantError(t, err, errkind.Unauthorized, "401 unauthorized")
		img, err := n.Pull(t.Context(), host+"/team/app", image.PullOptions{Credentials: c})
		must(t, err)
		equal(t, n.tree(img).Names(), []string{"/a", "/b"})
	}
}

type readFunc func([]byte) (int, error)

func (f readFunc) Read(p []byte) (int, error) { return f(p) }

// startFaultyProxy starts the proxy of the environment. It forwards everything to host, and lets
// fault say what follows the first 200,000 bytes of a response.
func startFaultyProxy(t *testing.T, host string, fault func(r *http.Request, rest io.Reader) io.Reader) {
	proxy := httptest.NewServer(&httputil.ReverseProxy{
		Rewrite:       func(r *httputil.ProxyRequest) { r.SetURL(&url.URL{Scheme: "http", Host: host}) },
		FlushInterval: -1,
		ErrorLog:      log.New(io.Discard, "", 0),
		ModifyResponse: func(resp *http.Response) error {
			const healthy = 200_000
			if body := resp.Body; resp.ContentLength > healthy {
				resp.Body = struct {
					io.Reader
					io.Closer
				}{io.MultiReader(io.LimitReader(body, healthy), fault(resp.Request, body)), body}
			}
			return nil
		},
	})
	t.Cleanup(proxy.Close)
	t.Setenv("HTTP_PROXY", proxy.URL)
	t.Setenv("NO_PROXY", "other.test")
}

func TestAProxyThatCutsStallsAndCorrupts(t *testing.T) {
	dir, content := t.TempDir(), noise(1<<20)
	host := startDistribution(t, dir)
	push(t, host+"/app", layered(file("a", "1"), file("big", content)), registry.Options{})
	write(t, dir+"/registry.test/hosts.toml", "server = 'http://registry.test'")
	n := newNode(t, image.Options{HostsDirs: []string{dir}, StallTimeout: 2 * time.Second})

	startFaultyProxy(t, host, func(_ *http.Request, rest io.Reader) io.Reader {
		return readFunc(func(p []byte) (int, error) {
			n, err := rest.Read(p)
			p[0] ^= 1
			return n, err
		})
	})
	_, err := n.Pull(t.Context(), "registry.test/app", image.PullOptions{})
	wantError(t, err, errkind.Invalid, "the blob has digest")
	equal(t, n.stored(), [3]int{})

	var faults atomic.Int32
	startFaultyProxy(t, host, func(r *http.Request, _ io.Reader) io.Reader {
		return readFunc(func([]byte) (int, error) {
			if faults.Add(1) == 2 {
				<-r.Context().Done()
			}
			return 0, os.ErrClosed
		})
	})
	root := n.root("c", n.pull("registry.test/app"), image.MountOptions{})
	equal(t, []any{read(t, root+"/big") == content, faults.Load()}, []any{true, int32(5)})
}
