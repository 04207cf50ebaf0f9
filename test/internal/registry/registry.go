// Package registry serves images from memory on loopback, over plain HTTP. It
// speaks the pulling half of the distribution protocol, ranges included, and
// ignores which host a request was meant for, so it can stand as any mirror.
package registry

import (
	"bytes"
	"net"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/cri-oci/cri-oci/test/internal/images"
)

// A Fault stands between the client and the registry. It answers a request
// itself, or passes it on to next, before or after meddling.
type Fault func(w http.ResponseWriter, r *http.Request, next http.Handler)

// A Registry is a running server.
type Registry struct {
	Host   string // address and port
	server *httptest.Server

	mu       sync.Mutex             // guards the rest
	content  map[string]images.Blob // by repository:tag and by repository:digest
	fault    Fault
	requests []string
}

// Start starts an empty registry.
func Start() *Registry {
	r := &Registry{content: map[string]images.Blob{}}
	r.server = httptest.NewServer(http.HandlerFunc(r.receive))
	r.Host = r.server.Listener.Addr().String()
	return r
}

// StartOn starts an empty registry where other nodes can reach it.
func StartOn(listener net.Listener) *Registry {
	r := &Registry{Host: listener.Addr().String(), content: map[string]images.Blob{}}
	r.server = &httptest.Server{Listener: listener, Config: &http.Server{Handler: http.HandlerFunc(r.receive)}}
	r.server.Start()
	return r
}

// Close stops the registry and cuts its connections.
func (r *Registry) Close() {
	r.server.CloseClientConnections()
	r.server.Close()
}

// Add publishes an image as repository:tag, and returns the reference to pull.
func (r *Registry) Add(name string, image images.Image) string {
	blobs := []images.Blob{image.ConfigBlob()}
	for _, layer := range image.Layers {
		blobs = append(blobs, layer.Blob)
	}
	return r.AddBlobs(name, image.Manifest(), blobs...)
}

// AddBlobs publishes any manifest or index, with the blobs and further manifests
// that it names. No digest is checked, so a blob may be corrupt on purpose.
func (r *Registry) AddBlobs(name string, top images.Blob, blobs ...images.Blob) string {
	repository, tag, tagged := strings.Cut(name, ":")
	if !tagged {
		tag = "latest"
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.content[repository+":"+tag] = top
	for _, blob := range append(slices.Clip(blobs), top) {
		r.content[repository+":"+blob.Digest.String()] = blob
	}
	return r.Host + "/" + repository + ":" + tag
}

// Inject sends all further requests through a fault; nil removes it.
func (r *Registry) Inject(fault Fault) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.fault = fault
}

// Requests returns the method and path of each request so far.
func (r *Registry) Requests() []string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.requests)
}

func (r *Registry) receive(w http.ResponseWriter, request *http.Request) {
	r.mu.Lock()
	r.requests = append(r.requests, request.Method+" "+request.URL.Path)
	fault := r.fault
	r.mu.Unlock()
	if fault == nil {
		r.serve(w, request)
		return
	}
	fault(w, request, http.HandlerFunc(r.serve))
}

var contentPath = regexp.MustCompile(`^/v2/(.+)/(manifests|blobs)/([^/]+)$`)

func (r *Registry) serve(w http.ResponseWriter, request *http.Request) {
	match := contentPath.FindStringSubmatch(request.URL.Path)
	if match == nil {
		if request.URL.Path != "/v2/" {
			http.NotFound(w, request)
		}
		return
	}
	r.mu.Lock()
	blob, found := r.content[match[1]+":"+match[3]]
	r.mu.Unlock()
	if !found {
		kind := strings.TrimSuffix(match[2], "s")
		http.Error(w, `{"errors":[{"code":"`+strings.ToUpper(kind)+`_UNKNOWN","message":"`+kind+` unknown"}]}`, http.StatusNotFound)
		return
	}
	w.Header().Set("Content-Type", blob.MediaType)
	w.Header().Set("Docker-Content-Digest", blob.Digest.String())
	http.ServeContent(w, request, "", time.Time{}, bytes.NewReader(blob.Bytes))
}
