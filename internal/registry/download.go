package registry

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// A download reads one object over as many connections as it takes.
type download struct {
	ctx     context.Context
	cancel  context.CancelFunc
	repo    *Repository
	request request
	size    int64 // not positive if unknown
	foreign []string

	body     io.ReadCloser
	offset   int64
	failures int // since the last byte
}

func (r *Repository) download(ctx context.Context, req request, size int64, foreign []string) (io.ReadCloser, error) {
	d := &download{repo: r, request: req, size: size, foreign: foreign}
	d.ctx, d.cancel = context.WithCancel(ctx)
	if err := d.connect(); err != nil {
		d.cancel()
		return nil, err
	}
	return d, nil
}

// Close may be called during a Read, which it ends.
func (d *download) Close() error {
	d.cancel()
	return nil
}

func (d *download) Read(p []byte) (int, error) {
	for {
		if d.size > 0 && d.offset == d.size {
			return 0, io.EOF
		}
		if d.body == nil {
			if err := d.connect(); err != nil {
				return 0, err
			}
		}
		if d.size > 0 {
			p = p[:min(int64(len(p)), d.size-d.offset)]
		}
		n, err := d.body.Read(p)
		if d.offset += int64(n); n > 0 {
			d.failures = 0
		}
		if n > 0 || err == nil { // an error comes again with the next read
			return n, nil
		}
		if err == io.EOF && d.size <= 0 {
			return 0, io.EOF
		}
		if err := d.broken(err); err != nil {
			return 0, err
		}
	}
}

// broken drops the connection, and returns nil if another is worth trying.
func (d *download) broken(cause error) error {
	_ = d.body.Close()
	d.body = nil
	switch d.failures++; {
	case d.ctx.Err() != nil:
		return context.Cause(d.ctx)
	case d.failures < attempts:
		return sleep(d.ctx, firstBackoff*(1<<(d.failures-1)-1)) // the first time, at once
	case errors.Is(cause, io.EOF):
		return d.short()
	}
	return fmt.Errorf("the download stops at byte %d: %w", d.offset, cause)
}

func (d *download) short() error {
	return errkind.Invalid.Errorf("the blob ends after %d of the %d bytes that the manifest gives", d.offset, d.size)
}

func (d *download) connect() error {
	req := d.request
	if d.offset > 0 {
		req.header = merge(req.header, http.Header{"Range": {fmt.Sprintf("bytes=%d-", d.offset)}})
	}
	err := d.repo.try(d.ctx, canPull, func(e *endpoint) error { return d.adopt(e.do(d.ctx, req)) })
	if len(d.foreign) == 0 || !errors.Is(err, errkind.NotFound) {
		return err
	}
	if !d.repo.opts.AllowForeignURLs {
		return fmt.Errorf("%w, and the layer's own URLs are followed only with allow_foreign_urls", err)
	}
	for _, location := range d.foreign {
		if err = d.adopt(d.repo.foreign(d.ctx, location, req.header)); err == nil {
			break
		}
	}
	return err
}

// adopt takes resp as the rest of the download.
func (d *download) adopt(resp *http.Response, err error) error {
	if errors.Is(err, errRange) {
		return d.short()
	}
	if err != nil {
		return err
	}
	if resp.StatusCode != http.StatusPartialContent {
		// The server knows nothing of ranges, and starts again.
		if _, err = io.CopyN(io.Discard, resp.Body, d.offset); errors.Is(err, io.EOF) {
			err = d.short()
		}
	} else if got := resp.Header.Get("Content-Range"); !strings.HasPrefix(got, fmt.Sprintf("bytes %d-", d.offset)) {
		err = errkind.Unavailable.Errorf("%s sent the range %.60q when asked for byte %d on", resp.Request.URL.Host, got, d.offset)
	}
	if err != nil {
		_ = resp.Body.Close()
		return err
	}
	d.body = resp.Body
	return nil
}

// foreign fetches one of a layer's own URLs, with nothing that belongs to the registry.
func (r *Repository) foreign(ctx context.Context, location string, header http.Header) (*http.Response, error) {
	u, err := url.Parse(location)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" {
		return nil, errkind.Invalid.Errorf("the layer's URL %.200q is not HTTP", location)
	}
	e, err := newEndpoint(host{url: u}, r.ref, Options{StallTimeout: r.opts.StallTimeout})
	if err != nil {
		return nil, err
	}
	resp, err := e.send(ctx, request{method: http.MethodGet, url: u, header: merge(header, http.Header{"Connection": {"close"}})})
	if err != nil {
		return nil, err
	}
	return accept(resp)
}
