// Package registry is a client of OCI distribution registries and their mirrors.
//
// Credentials, and a host's configured headers, go only to the host that they are for and to
// the token service that it names: never to a mirror, the target of a redirect, or a layer's
// foreign URL. Every wait on the network is bounded. Errors are of the kinds NotFound,
// Unauthorized, Unavailable and Invalid.
package registry

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/imageref"
	"github.com/cri-oci/cri-oci/internal/manifest"
)

// DefaultStallTimeout is how long a server may stay silent.
const DefaultStallTimeout = 30 * time.Second

const (
	attempts      = 4 // rounds over the hosts, and resumptions in a row that bring nothing
	firstBackoff  = 100 * time.Millisecond
	maxRetryAfter = time.Minute
	acceptHeader  = v1.MediaTypeImageIndex + ", " + v1.MediaTypeImageManifest + ", " +
		manifest.DockerList + ", " + manifest.DockerManifest + ", */*"
)

// Options say how to reach a registry.
type Options struct {
	HostsDirs        []string // folders laid out as containerd's certs.d
	Credentials      Credentials
	StallTimeout     time.Duration
	AllowForeignURLs bool
}

// Repository is a session with one repository. It is safe for concurrent use.
type Repository struct {
	ref       imageref.Ref
	opts      Options
	endpoints []*endpoint
}

// Open reads the configuration of ref's registry. It makes no connection yet.
func Open(ref imageref.Ref, opts Options) (*Repository, error) {
	opts.StallTimeout = cmp.Or(opts.StallTimeout, DefaultStallTimeout)
	hosts, err := loadHosts(opts.HostsDirs, ref.Host)
	if err != nil {
		return nil, err
	}
	r := &Repository{ref: ref, opts: opts}
	for _, h := range hosts {
		e, err := newEndpoint(h, ref, opts)
		if err != nil {
			return nil, err
		}
		r.endpoints = append(r.endpoints, e)
	}
	return r, nil
}

// Close ends the idle connections.
func (r *Repository) Close() {
	for _, e := range r.endpoints {
		e.client.CloseIdleConnections()
	}
}

// Root fetches the manifest or index that the reference names, and verifies it.
func (r *Repository) Root(ctx context.Context) (desc v1.Descriptor, raw []byte, err error) {
	name, need := r.ref.Tag, canResolve
	if r.ref.Digest != "" {
		name, need = r.ref.Digest.String(), canPull
	}
	err = r.try(ctx, need, func(e *endpoint) error {
		resp, err := e.do(ctx, manifestRequest(http.MethodGet, name))
		if err != nil {
			return err
		}
		defer resp.Body.Close()
		if raw, err = manifest.ReadAll(resp.Body, "manifest", manifest.MaxSize); err != nil {
			return err
		}
		desc = v1.Descriptor{Digest: digest.FromBytes(raw), Size: int64(len(raw))}
		desc.MediaType, _, _ = strings.Cut(resp.Header.Get("Content-Type"), ";")
		if desc.MediaType == "text/html" {
			return errkind.NotFound.Errorf("%s answers with a web page, not a manifest", e.url.Host)
		}
		// A signed schema 1 manifest never hashes to its digest. It is refused by name later.
		want := cmp.Or(r.ref.Digest, digest.Digest(resp.Header.Get("Docker-Content-Digest")))
		if want.Validate() == nil && (r.ref.Digest != "" || !strings.HasSuffix(desc.MediaType, "prettyjws")) {
			if desc.Digest = want.Algorithm().FromBytes(raw); desc.Digest != want {
				return errkind.Invalid.Errorf("the manifest from %s has digest %s, not %s", e.url.Host, desc.Digest, want)
			}
		}
		return nil
	})
	return desc, raw, err
}

// Peek returns the digest that the tag stands for, or nothing if the registry will not say.
// Unlike [Repository.Root], it does not count against Docker Hub's limit on pulls.
func (r *Repository) Peek(ctx context.Context) digest.Digest {
	var found digest.Digest
	r.round(ctx, canResolve, func(e *endpoint) error {
		resp, err := e.do(ctx, manifestRequest(http.MethodHead, r.ref.Tag))
		if err != nil {
			return err
		}
		found = digest.Digest(resp.Header.Get("Docker-Content-Digest"))
		return resp.Body.Close()
	})
	if found.Validate() != nil {
		return ""
	}
	return found
}

func manifestRequest(method, name string) request {
	return request{method: method, path: "manifests/" + name, header: http.Header{"Accept": {acceptHeader}}}
}

// OpenManifest returns a manifest's content, which the caller must verify.
func (r *Repository) OpenManifest(ctx context.Context, desc v1.Descriptor) (io.ReadCloser, error) {
	return r.download(ctx, manifestRequest(http.MethodGet, desc.Digest.String()), 0, nil)
}

// OpenBlob returns a blob's content, which the caller must verify. A download that breaks or
// stalls goes on from where it stopped.
func (r *Repository) OpenBlob(ctx context.Context, desc v1.Descriptor) (io.ReadCloser, error) {
	return r.download(ctx, request{method: http.MethodGet, path: "blobs/" + desc.Digest.String()}, desc.Size, desc.URLs)
}

// try calls attempt with each host that has the capability, until one succeeds. While a failure
// may pass, it waits and goes round again.
func (r *Repository) try(ctx context.Context, need capability, attempt func(*endpoint) error) error {
	for n := 1; ; n++ {
		errs := r.round(ctx, need, attempt)
		if errs == nil {
			return nil
		}
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		wait, again := retryDelay(errs, n)
		if !again {
			return summarize(errs)
		}
		if err := sleep(ctx, wait); err != nil {
			return err
		}
	}
}

// round returns nil as soon as one host succeeds, and otherwise the error of each.
func (r *Repository) round(ctx context.Context, need capability, attempt func(*endpoint) error) []error {
	// A mirror that is down would cost a timeout for each layer, so it goes last.
	var up, down []*endpoint
	for _, e := range r.endpoints {
		switch {
		case e.can&need == 0:
		case e.down.Load():
			down = append(down, e)
		default:
			up = append(up, e)
		}
	}
	var errs []error
	for _, e := range slices.Concat(up, down) {
		err := attempt(e)
		if err == nil {
			return nil
		}
		if errs = append(errs, err); ctx.Err() != nil {
			break
		}
	}
	if errs == nil {
		errs = append(errs, errkind.Invalid.Errorf("no host in the hosts.toml of %s has the capability %q", r.ref.Host, need))
	}
	return errs
}

func retryDelay(errs []error, round int) (wait time.Duration, again bool) {
	for _, err := range errs {
		if t, ok := errors.AsType[*transient](err); ok && t.after <= maxRetryAfter {
			wait, again = max(wait, t.after, firstBackoff<<(round-1)), round < attempts
		}
	}
	return wait, again
}

// summarize tells what each host said. The kind is that of the last, the registry itself.
func summarize(errs []error) error {
	last := errs[len(errs)-1]
	if len(errs) == 1 {
		return last
	}
	var before []string
	for _, err := range errs[:len(errs)-1] {
		before = append(before, err.Error())
	}
	return fmt.Errorf("%w (before that, %s)", last, strings.Join(before, "; "))
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
