//go:build kube

package conformance

import (
	"os"
	"os/exec"
	"path"
	"regexp"
	"slices"
	"testing"

	"github.com/cri-oci/cri-oci/test/internal/images"
	"github.com/cri-oci/cri-oci/test/internal/tools"
)

// Specs expect the messages of busybox's shell. But Debian's build of it, unlike
// the public image's, drops variables with names like a-b, so those go to bash.
const shellChooser = `#!/bin/bash
if env | grep -q '^[^=]*-[^=]*='; then exec bash "$@"; fi
exec -a /bin/sh /bin/busybox "$@"
`

// standIns returns, by repository and tag, images that do what the specs need of
// the public ones.
func standIns(t *testing.T) map[string]images.Image {
	const e2e = "e2e-test-images/"
	files, err := images.BusyboxFiles()
	if err != nil {
		t.Fatal(err)
	}
	shell := append(withLibraries(t, map[string]string{"bin/bash": "/bin/bash"}), images.Regular("bin/sh", 0o755, shellChooser))
	busybox := images.Shell(files...).With(shell...)
	busybox.Config.Env = []string{"PATH=/usr/local/bin:/usr/bin:/bin"}
	running := func(image images.Image, command ...string) images.Image {
		image.Config.Cmd = command
		return image
	}
	nonRoot := busybox
	nonRoot.Config.User = "1234"
	setuid := files[slices.IndexFunc(files, func(f images.File) bool { return f.Name == "bin/probe" })]
	setuid.Name, setuid.Mode = "euid", 0o4755
	pause := running(busybox)
	pause.Config.Entrypoint, pause.Config.User = []string{"/bin/probe", "pause"}, "65535:65535"
	agnhost := agnhostImage(t, busybox, pause)

	return map[string]images.Image{
		"pause:3.10.2":                  pause,
		e2e + "agnhost:2.66.1":          agnhost,
		e2e + "agnhost:2.55":            agnhost.With(images.Regular("previous", 0o644, "")),
		e2e + "busybox:1.37.0-2":        busybox,
		e2e + "glibc-dns-testing:2.1.1": busybox,
		e2e + "nginx:1.27.0-2":          running(busybox, "probe", "serve", ":80", "nginx"),
		e2e + "nonewprivs:1.4":          running(busybox.With(setuid), "/euid"),
		e2e + "nonroot:1.5":             nonRoot,
	}
}

// agnhostImage has the real agnhost, the machine's copies of the programs that
// specs run beside it, and the image that its own registry serves.
func agnhostImage(t *testing.T, base, served images.Image) images.Image {
	dir := tools.Dir() + "/agnhost/"
	files := []images.File{
		images.Regular("agnhost", 0o755, read(t, dir+"agnhost")), images.Symlink("agnhost-2", "agnhost"),
		images.Regular("localhost.crt", 0o644, read(t, dir+"localhost.crt")),
		images.Regular("localhost.key", 0o644, read(t, dir+"localhost.key")),
	}
	// Busybox's shell would prefer its own nc, which has no UDP.
	files = append(files, withLibraries(t, map[string]string{
		"bin/sh": "/bin/bash", "bin/curl": "/usr/bin/curl", "bin/nc": "/bin/nc.openbsd",
	})...)
	image := base.With(append(files, registryFiles("var/registry/pause", "testing", served)...)...)
	image.Config.Entrypoint, image.Config.Cmd = []string{"/agnhost"}, []string{"pause"}
	return image
}

// withLibraries copies the machine's programs to the given names, and their
// libraries to where the machine has them.
func withLibraries(t *testing.T, programs map[string]string) (files []images.File) {
	var libraries []string
	for name, program := range programs {
		needed, err := exec.Command("ldd", program).Output()
		if err != nil {
			t.Fatalf("ldd %s: %v", program, err)
		}
		libraries = append(libraries, regexp.MustCompile(`/\S+`).FindAllString(string(needed), -1)...)
		files = append(files, images.Regular(name, 0o755, read(t, program)))
	}
	slices.Sort(libraries)
	for _, library := range slices.Compact(libraries) {
		files = append(files, images.Regular(library[1:], 0o755, read(t, library)))
	}
	return files
}

// registryFiles lays an image out as agnhost's fake-registry-server reads it.
func registryFiles(dir, tag string, image images.Image) []images.File {
	file := func(kind string, blob images.Blob) images.File {
		hash := blob.Digest.Encoded()
		return images.Regular(path.Join(dir, kind, "sha256", hash[:2], hash, "data"), 0o644, string(blob.Bytes))
	}
	files := []images.File{
		images.Regular(path.Join(dir, "manifests", tag), 0o644, image.Manifest().Digest.String()),
		file("manifests", image.Manifest()), file("blobs", image.ConfigBlob()),
	}
	for _, layer := range image.Layers {
		files = append(files, file("blobs", layer.Blob))
	}
	return files
}

func read(t *testing.T, file string) string {
	data, err := os.ReadFile(file)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}
