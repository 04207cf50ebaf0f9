package registry

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/imageref"
)

var (
	content = bytes.Repeat([]byte("0123456789"), 30_000)
	blob    = v1.Descriptor{Digest: digest.FromBytes(content), Size: int64(len(content))}
)

// serveContent answers any request with content, as a manifest or as a blob.
func serveContent(w http.ResponseWriter, r *http.Request) {
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(content))
}

// A server records the requests that it gets.
type server struct {
	*httptest.Server
	host string
	mu   sync.Mutex
	got  []*http.Request
}

func newServer(t *testing.T, handle http.HandlerFunc) *server {
	s := &server{}
	s.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.mu.Lock()
		s.got = append(s.got, r.Clone(t.Context()))
		s.mu.Unlock()
		handle(w, r)
	}))
	s.host = s.Listener.Addr().String()
	t.Cleanup(s.Close)
	return s
}

func start(t *testing.T, handle http.HandlerFunc) *server {
	s := newServer(t, handle)
	s.Start()
	return s
}

func (s *server) requests() []*http.Request {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.got
}

func status(code int) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(code) }
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err, kind error, words string) {
	t.Helper()
	if !errors.Is(err, kind) || !strings.Contains(err.Error(), words) {
		t.Errorf("got %v, want %v with %q", err, kind, words)
	}
}

func open(t *testing.T, name string, opts Options) *Repository {
	t.Helper()
	ref, err := imageref.Parse(name)
	must(t, err)
	repo, err := Open(ref, opts)
	must(t, err)
	t.Cleanup(repo.Close)
	return repo
}

// fetch downloads desc, and checks that it is content.
func fetch(ctx context.Context, repo *Repository, desc v1.Descriptor) error {
	r, err := repo.OpenBlob(ctx, desc)
	if err != nil {
		return err
	}
	defer r.Close()
	got, err := io.ReadAll(r)
	if err == nil && !bytes.Equal(got, content) {
		err = fmt.Errorf("got %d bytes that are not the blob", len(got))
	}
	return err
}

// hostsDir writes a file of one registry's folder, and returns the folder above.
func hostsDir(t *testing.T, registry, text string) []string {
	dir := t.TempDir()
	must(t, os.Mkdir(filepath.Join(dir, registry), 0o700))
	must(t, os.WriteFile(filepath.Join(dir, registry, "hosts.toml"), []byte(text), 0o600))
	return []string{dir}
}

// faulty lets so many bytes of a response through, and then calls fail.
type faulty struct {
	http.ResponseWriter
	left int
	fail func()
}

func (f *faulty) Write(p []byte) (int, error) {
	n, err := f.ResponseWriter.Write(p[:min(len(p), f.left)])
	if f.left -= n; n < len(p) {
		f.ResponseWriter.(http.Flusher).Flush()
		f.fail()
		panic(http.ErrAbortHandler)
	}
	return n, err
}

func TestADownloadResumesWhereItBrokeOrStalled(t *testing.T) {
	var n atomic.Int32
	s := start(t, func(w http.ResponseWriter, r *http.Request) {
		stalls := n.Add(1) == 2
		serveContent(&faulty{w, 40_000, func() {
			if stalls {
				<-r.Context().Done()
			}
		}}, r)
	})
	must(t, fetch(t.Context(), open(t, s.host+"/app", Options{StallTimeout: time.Second}), blob))
	requests := s.requests()
	if last := requests[len(requests)-1].Header.Get("Range"); last != "bytes=280000-" {
		t.Errorf("the last of %d requests asks for %q", len(requests), last)
	}
}

func TestADownloadResumesFromAServerWithoutRanges(t *testing.T) {
	var n atomic.Int32
	s := start(t, func(w http.ResponseWriter, r *http.Request) {
		r.Header.Del("Range")
		serveContent(&faulty{w, int(n.Add(1)) * 120_000, func() {}}, r)
	})
	must(t, fetch(t.Context(), open(t, s.host+"/app", Options{}), blob))
}

func TestADownloadThatGetsNowhereEnds(t *testing.T) {
	s := start(t, func(w http.ResponseWriter, r *http.Request) { serveContent(&faulty{w, 0, func() {}}, r) })
	wantError(t, fetch(t.Context(), open(t, s.host+"/app", Options{}), blob), errkind.Unavailable, "stops at byte 0")

	rude := start(t, func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
	wantError(t, fetch(t.Context(), open(t, rude.host+"/app", Options{}), blob), io.ErrUnexpectedEOF, "the connection to "+rude.host)

	silent := start(t, func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
	wantError(t, fetch(t.Context(), open(t, silent.host+"/app", Options{StallTimeout: 50 * time.Millisecond}), blob), errkind.Unavailable, "sent nothing for 50ms")

	long := v1.Descriptor{Digest: blob.Digest, Size: blob.Size + 1}
	wantError(t, fetch(t.Context(), open(t, start(t, serveContent).host+"/app", Options{}), long), errkind.Invalid, "ends after 300000 of the 300001 bytes")
}

func TestASlowReaderIsNotAStall(t *testing.T) {
	w := newWatchdog(t.Context(), "host", time.Hour)
	w.body = io.NopCloser(bytes.NewReader(content))
	defer w.Close()
	_, err := w.Read(make([]byte, 1))
	if must(t, err); w.timer.Stop() {
		t.Error("the timer runs between reads")
	}
}

func TestRetryAfterIsHonoured(t *testing.T) {
	var first atomic.Pointer[time.Time]
	s := start(t, func(w http.ResponseWriter, r *http.Request) {
		if first.CompareAndSwap(nil, new(time.Now())) {
			w.Header().Set("Retry-After", "1")
			w.WriteHeader(http.StatusTooManyRequests)
			return
		}
		if waited := time.Since(*first.Load()); waited < time.Second {
			t.Errorf("the client came back after %v", waited)
		}
		serveContent(w, r)
	})
	must(t, fetch(t.Context(), open(t, s.host+"/app", Options{}), blob))
}

func TestFailuresAreToldApart(t *testing.T) {
	answer := func(code int, header, value, body string) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set(header, value)
			w.WriteHeader(code)
			_, _ = io.WriteString(w, body)
		}
	}
	for words, c := range map[string]struct {
		handle http.HandlerFunc
		kind   error
	}{
		`404 not found ("manifest\nunknown")`: {answer(404, "X", "", `{"errors":[{"message":"manifest\nunknown"}]}`), errkind.NotFound},
		"401 unauthorized":                    {answer(401, "WWW-Authenticate", "Basic", ""), errkind.Unauthorized},
		"403 forbidden":                       {status(403), errkind.Unauthorized},
		"503 service unavailable":             {status(503), errkind.Unavailable},
		"asks for a wait of 6h0m0s":           {answer(429, "Retry-After", "21600", ""), errkind.Unavailable},
		"redirects in a loop":                 {answer(307, "Location", "/again", ""), errkind.Unavailable},
		"a web page":                          {answer(200, "Content-Type", "text/html; charset=utf-8", "<p>"), errkind.NotFound},
		"has digest":                          {answer(200, "Docker-Content-Digest", blob.Digest.String(), "{}"), errkind.Invalid},
		"limit of 4 MiB":                      {answer(200, "X", "", strings.Repeat(" ", 5<<20)), errkind.Invalid},
	} {
		_, _, err := open(t, start(t, c.handle).host+"/app", Options{}).Root(t.Context())
		wantError(t, err, c.kind, words)
	}
}

func TestMirrorsAreTriedInOrderAndGetNoCredentials(t *testing.T) {
	challenge := func(w http.ResponseWriter, r *http.Request) {
		if _, password, _ := r.BasicAuth(); password != "secret" {
			w.Header().Set("WWW-Authenticate", `Basic realm="x"`)
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		serveContent(w, r)
	}
	blobsOnly, asking, origin := start(t, status(404)), start(t, challenge), start(t, challenge)
	opts := Options{Credentials: Credentials{Username: "me", Password: "secret"}, HostsDirs: hostsDir(t, origin.host, fmt.Sprintf(`
		[host.%q]
		capabilities = ["pull"]
		[host."%s/prefix"]
		header = {x-token = "t"}`, blobsOnly.URL, asking.URL))}
	repo := open(t, origin.host+"/app:1", opts)
	_, _, err := repo.Root(t.Context())
	must(t, cmp.Or(err, fetch(t.Context(), repo, blob)))

	if got := blobsOnly.requests(); len(got) != 1 || !strings.Contains(got[0].URL.Path, "/blobs/") {
		t.Errorf("a mirror that may not resolve tags got %d requests", len(got))
	}
	for _, r := range asking.requests() {
		if r.Header.Get("Authorization") != "" || r.Header.Get("X-Token") != "t" || r.URL.Query().Get("ns") != origin.host || !strings.HasPrefix(r.URL.Path, "/prefix/v2/app/") {
			t.Errorf("the mirror got %s with %v", r.URL, r.Header)
		}
	}

	opts.Credentials.Server = asking.URL + "/v1/"
	asked := len(origin.requests())
	if must(t, fetch(t.Context(), open(t, origin.host+"/app:1", opts), blob)); len(origin.requests()) != asked {
		t.Error("credentials that are for the mirror did not open it")
	}
}

func TestARedirectGetsNoSecrets(t *testing.T) {
	tokens := start(t, status(500))
	storage := start(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/asks" {
			w.Header().Set("WWW-Authenticate", fmt.Sprintf("Bearer realm=%q", tokens.URL))
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		serveContent(&faulty{w, 200_000, func() {}}, r)
	})
	origin := start(t, func(w http.ResponseWriter, r *http.Request) {
		if _, _, ok := r.BasicAuth(); !ok {
			w.Header().Set("WWW-Authenticate", "Basic")
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		http.Redirect(w, r, storage.URL+"/"+strings.Split(r.URL.Path, "/")[2]+"?signature=s", http.StatusTemporaryRedirect)
	})
	opts := Options{Credentials: Credentials{Username: "me", Password: "secret"}, HostsDirs: hostsDir(t, origin.host, `header = {x-key = "k"}`)}
	must(t, fetch(t.Context(), open(t, origin.host+"/app", opts), blob))
	wantError(t, fetch(t.Context(), open(t, origin.host+"/asks", opts), blob), errkind.Unauthorized, storage.host)
	for _, r := range storage.requests() {
		if r.Header.Get("Authorization")+r.Header.Get("X-Key")+r.Referer() != "" {
			t.Errorf("the storage got %v", r.Header)
		}
	}
	if len(tokens.requests()) != 0 {
		t.Error("the storage's token service was asked")
	}
}

func TestForeignURLsAreFollowedOnlyWhenAllowed(t *testing.T) {
	elsewhere, origin := start(t, serveContent), start(t, status(404))
	desc := blob
	desc.URLs = []string{"file:///none", elsewhere.URL + "/layer"}
	wantError(t, fetch(t.Context(), open(t, origin.host+"/app", Options{}), desc), errkind.NotFound, "allow_foreign_urls")
	if len(elsewhere.requests()) != 0 {
		t.Error("the URL was followed")
	}
	must(t, fetch(t.Context(), open(t, origin.host+"/app", Options{AllowForeignURLs: true}), desc))
}

func TestAProxyComesFromTheEnvironment(t *testing.T) {
	proxy := start(t, serveContent)
	t.Setenv("HTTP_PROXY", proxy.URL)
	t.Setenv("NO_PROXY", "other.test")
	repo := open(t, "registry.test/app", Options{HostsDirs: hostsDir(t, "registry.test", `server = "http://registry.test"`)})
	if must(t, fetch(t.Context(), repo, blob)); proxy.requests()[0].URL.Host != "registry.test" {
		t.Errorf("the proxy got %s", proxy.requests()[0].URL)
	}
}

func TestAForeignURLGetsNoCredentials(t *testing.T) {
	origin, elsewhere := start(t, status(404)), start(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("WWW-Authenticate", "Basic")
		w.WriteHeader(http.StatusUnauthorized)
	})
	desc := blob
	desc.URLs = []string{elsewhere.URL + "/layer"}
	opts := Options{AllowForeignURLs: true, Credentials: Credentials{Username: "me", Password: "secret"}, HostsDirs: hostsDir(t, origin.host, `header = {x-key = "k"}`)}
	if err := fetch(t.Context(), open(t, origin.host+"/app", opts), desc); err == nil || len(elsewhere.requests()) == 0 {
		t.Fatalf("got %v after %d requests", err, len(elsewhere.requests()))
	}
	for _, r := range elsewhere.requests() {
		if r.Header.Get("Authorization")+r.Header.Get("X-Key") != "" {
			t.Errorf("the foreign host got %v", r.Header)
		}
	}
}
