package registry

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"maps"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/net/http/httpproxy"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/imageref"
	"github.com/cri-oci/cri-oci/internal/version"
)

const maxRedirects = 10

// An endpoint is one host that serves a repository: the registry, or a mirror of it.
type endpoint struct {
	host
	ref    imageref.Ref
	client *http.Client
	stall  time.Duration
	auth   authorizer
	plain  atomic.Bool // it turned out not to speak TLS
	down   atomic.Bool // the last request got no answer
}

type request struct {
	method string
	path   string // below the repository, unless url is set
	url    *url.URL
	header http.Header
	body   *io.SectionReader
	push   bool // it needs the right to push
}

func newEndpoint(h host, ref imageref.Ref, opts Options) (*endpoint, error) {
	config, err := h.tlsConfig()
	if err != nil {
		return nil, err
	}
	e := &endpoint{host: h, ref: ref, stall: opts.StallTimeout}
	if opts.Credentials.areFor(h.url.Host, ref) {
		e.auth.credentials = opts.Credentials
	}
	// HTTP/2 stays off: it would put all layers on one connection, and stall them together.
	proxy := httpproxy.FromEnvironment().ProxyFunc()
	transport := &http.Transport{
		Proxy:               func(r *http.Request) (*url.URL, error) { return proxy(r.URL) },
		DialContext:         (&net.Dialer{Timeout: cmp.Or(h.dialTimeout, e.stall)}).DialContext,
		TLSClientConfig:     config,
		TLSHandshakeTimeout: e.stall,
		DisableCompression:  true,
		MaxIdleConnsPerHost: 8,
		IdleConnTimeout:     30 * time.Second,
	}
	e.client = &http.Client{Transport: transport, CheckRedirect: redirect}
	if h.trustLoopback {
		lax := transport.Clone()
		lax.TLSClientConfig.InsecureSkipVerify = true
		e.client.Transport = loopbackTransport{transport, lax}
	}
	return e, nil
}

// loopbackTransport skips verification for loopback only, wherever a redirect leads.
type loopbackTransport struct{ strict, lax *http.Transport }

func (t loopbackTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	if isLoopback(r.URL) {
		return t.lax.RoundTrip(r)
	}
	return t.strict.RoundTrip(r)
}

func (t loopbackTransport) CloseIdleConnections() {
	t.strict.CloseIdleConnections()
	t.lax.CloseIdleConnections()
}

func isLoopback(u *url.URL) bool {
	return u.Hostname() == "localhost" || net.ParseIP(u.Hostname()).IsLoopback()
}

var errRedirects = errors.New("it redirects in a loop")

// redirect keeps secrets at their origin. net/http's own rule lets them go to other ports, to
// subdomains and to plain HTTP, and knows nothing of configured headers.
func redirect(r *http.Request, via []*http.Request) error {
	if len(via) > maxRedirects {
		return errRedirects
	}
	if !sameOrigin(r.URL, via[0].URL) {
		if r.Method == http.MethodPost {
			return http.ErrUseLastResponse // the body may be a refresh token
		}
		maps.DeleteFunc(r.Header, func(name string, _ []string) bool {
			return name != "Accept" && name != "Range" && name != "User-Agent" && name != "Content-Type"
		})
	}
	return nil
}

func sameOrigin(a, b *url.URL) bool {
	port := func(u *url.URL) string {
		if u.Scheme == "http" {
			return cmp.Or(u.Port(), "80")
		}
		return cmp.Or(u.Port(), "443")
	}
	return a.Scheme == b.Scheme && strings.EqualFold(a.Hostname(), b.Hostname()) && port(a) == port(b)
}

// locate returns the URL of something in the repository.
func (e *endpoint) locate(path string) *url.URL {
	u := *e.url
	u.Path += "/" + e.ref.Path + "/" + path
	if e.plain.Load() {
		u.Scheme = "http"
	}
	if canonicalHost(u.Host) != canonicalHost(e.ref.Host) {
		u.RawQuery = url.Values{"ns": {e.ref.Host}}.Encode() // a mirror may serve several registries
	}
	return &u
}

// do makes a request with whatever authorization the host asks for. Any answer but a success
// is an error.
func (e *endpoint) do(ctx context.Context, req request) (*http.Response, error) {
	for renewals := 0; ; {
		attempt, authorization := req, e.auth.current()
		attempt.url = cmp.Or(req.url, e.locate(req.path))
		home := e.locate("")
		if sameOrigin(attempt.url, home) {
			attempt.header = merge(e.header, req.header)
			if authorization != "" {
				attempt.header.Set("Authorization", authorization)
			}
		}
		resp, err := e.send(ctx, attempt)
		if err != nil && e.mayBePlain && attempt.url.Scheme == "https" && req.url == nil && speaksNoTLS(err) {
			e.plain.Store(true)
			continue
		}
		if e.down.Store(err != nil); err != nil {
			return nil, err
		}
		// Only the host itself may ask for credentials, not one that it redirected to. A second
		// renewal is for a token that ran out while another request was fetching it.
		if resp.StatusCode != http.StatusUnauthorized || !sameOrigin(resp.Request.URL, home) || renewals == 2 {
			return accept(resp)
		}
		refusal := statusError(resp)
		changed, err := e.auth.renew(ctx, e, resp.Header, authorization, req.push)
		if err != nil || !changed {
			return nil, cmp.Or(err, refusal)
		}
		renewals++
	}
}

func speaksNoTLS(err error) bool {
	_, garbled := errors.AsType[tls.RecordHeaderError](err)
	return garbled || errors.Is(err, http.ErrSchemeMismatch)
}

func merge(headers ...http.Header) http.Header {
	all := http.Header{}
	for _, h := range headers {
		maps.Copy(all, h)
	}
	return all
}

// send makes one exchange with req.url, under the stall timer.
func (e *endpoint) send(ctx context.Context, req request) (*http.Response, error) {
	w := newWatchdog(ctx, req.url.Host, e.stall)
	r, err := http.NewRequestWithContext(w.ctx, req.method, req.url.String(), nil)
	if err != nil {
		w.end()
		return nil, errkind.Invalid.Mark(err)
	}
	r.Header = merge(http.Header{"User-Agent": {"cri-oci/" + version.Number}}, req.header)
	if req.body != nil && req.body.Size() > 0 {
		r.ContentLength = req.body.Size()
		r.GetBody = func() (io.ReadCloser, error) {
			return io.NopCloser(upload{io.NewSectionReader(req.body, 0, req.body.Size()), w}), nil
		}
		r.Body, _ = r.GetBody()
	}
	resp, err := e.client.Do(r)
	if err != nil {
		defer w.end()
		return nil, w.explain(err)
	}
	w.timer.Stop()
	w.host, w.body, resp.Body = resp.Request.URL.Host, resp.Body, w
	return resp, nil
}
