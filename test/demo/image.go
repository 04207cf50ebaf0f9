package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/cri-oci/cri-oci/test/internal/images"
	"github.com/cri-oci/cri-oci/test/internal/registry"
)

// publish puts the demo's image in the registry: the one in dir, or else a web
// server made of busybox. The port is empty if the image exposes none.
func publish(r *registry.Registry, dir string) (reference, port string, err error) {
	if dir != "" {
		return publishCopy(r, dir)
	}
	image, err := images.Busybox()
	if err != nil {
		return "", "", err
	}
	image = image.With(images.Regular("var/www/index.html", 0o644, "<h1>Hello from a pod</h1>\n"))
	image.Config.Cmd = []string{"httpd", "-f", "-vv", "-h", "/var/www"}
	return r.Add("web", image), "80", nil
}

// publishCopy reads skopeo's dir format: manifest.json, and blobs named by digest.
func publishCopy(r *registry.Registry, dir string) (reference, port string, err error) {
	var manifest v1.Manifest
	data, err := os.ReadFile(filepath.Join(dir, "manifest.json"))
	if err != nil {
		return "", "", err
	}
	if err := json.Unmarshal(data, &manifest); err != nil {
		return "", "", fmt.Errorf("read the image's manifest: %w", err)
	}
	var blobs []images.Blob
	for _, d := range append([]v1.Descriptor{manifest.Config}, manifest.Layers...) {
		if err := d.Digest.Validate(); err != nil {
			return "", "", fmt.Errorf("read the image's manifest: %w", err)
		}
		content, err := os.ReadFile(filepath.Join(dir, d.Digest.Encoded()))
		if err != nil {
			return "", "", err
		}
		blobs = append(blobs, images.Blob{Descriptor: d, Bytes: content})
	}
	var config v1.Image
	if err := json.Unmarshal(blobs[0].Bytes, &config); err != nil {
		return "", "", fmt.Errorf("read the image's configuration: %w", err)
	}
	top := images.NewBlob(cmp.Or(manifest.MediaType, v1.MediaTypeImageManifest), data)
	return r.AddBlobs("image", top, blobs...), webPort(config.Config.ExposedPorts), nil
}

// webPort prefers the usual ports of plain HTTP to the other TCP ports.
func webPort(exposed map[string]struct{}) string {
	for _, name := range append([]string{"80/tcp", "8080/tcp"}, slices.Sorted(maps.Keys(exposed))...) {
		if _, ok := exposed[name]; ok && !strings.HasSuffix(name, "/udp") {
			return strings.TrimSuffix(name, "/tcp")
		}
	}
	return ""
}
