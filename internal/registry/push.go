package registry

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strings"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// PushBlob uploads desc.Size bytes of content, unless the repository has them. It may read them
// more than once.
func (r *Repository) PushBlob(ctx context.Context, desc v1.Descriptor, content io.ReaderAt) error {
	return r.try(ctx, canPush, func(e *endpoint) error {
		_, err := e.push(ctx, request{method: http.MethodHead, path: "blobs/" + desc.Digest.String()})
		if !errors.Is(err, errkind.NotFound) {
			return err
		}
		target, err := e.push(ctx, request{method: http.MethodPost, path: "blobs/uploads/"})
		if err != nil {
			return err
		}
		if target == nil {
			return errkind.Invalid.Errorf("%s does not say where to upload", e.url.Host)
		}
		target.RawQuery = strings.TrimPrefix(target.RawQuery+"&digest="+url.QueryEscape(desc.Digest.String()), "&")
		_, err = e.push(ctx, request{
			method: http.MethodPut, url: target, body: io.NewSectionReader(content, 0, desc.Size),
			header: http.Header{"Content-Type": {"application/octet-stream"}},
		})
		return err
	})
}

// PushManifest stores a manifest or an index under name, a tag or its digest.
func (r *Repository) PushManifest(ctx context.Context, name, mediaType string, raw []byte) error {
	return r.try(ctx, canPush, func(e *endpoint) error {
		_, err := e.push(ctx, request{
			method: http.MethodPut, path: "manifests/" + name, header: http.Header{"Content-Type": {mediaType}},
			body: io.NewSectionReader(bytes.NewReader(raw), 0, int64(len(raw))),
		})
		return err
	})
}

// push makes one step of an upload, and returns the location of the next, if there is one.
func (e *endpoint) push(ctx context.Context, req request) (*url.URL, error) {
	req.push = true
	resp, err := e.do(ctx, req)
	if err != nil {
		return nil, err
	}
	location, _ := resp.Location()
	return location, resp.Body.Close()
}
