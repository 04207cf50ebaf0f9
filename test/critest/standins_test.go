package critest

import (
	"bytes"
	"runtime"
	"slices"
	"testing"

	"github.com/cri-oci/cri-oci/test/internal/images"
)

// publicHosts are the registries that critest names.
var publicHosts = []string{"registry.k8s.io", "k8s.gcr.io", "gcr.io"}

// standIns returns, by repository and tag, images that do what critest's specs
// need of the public ones.
func standIns(t *testing.T) map[string]images.Image {
	const e2e, staging = "e2e-test-images/", "k8s-staging-cri-tools/"
	base := baseImage(t)
	running := func(image images.Image, command ...string) images.Image {
		image.Config.Cmd = command
		return image
	}
	as := func(image images.Image, user string) images.Image {
		image.Config.User = user
		return image
	}
	distinct := func(mark string) images.Image { return base.With(images.Regular(mark, 0o644, "")) }

	all := map[string]images.Image{
		"pause:3.9":                                 running(base, "probe", "pause"),
		e2e + "busybox:1.29-2":                      base,
		e2e + "nginx:1.14-2":                        running(base, "nginx"),
		e2e + "httpd:2.4.39-4":                      running(base, "probe", "serve", ":80", "httpd"),
		e2e + "nonewprivs:1.3":                      running(base.With(setuidProbe(t)), "/euid"),
		staging + "hostnet-nginx-" + runtime.GOARCH: running(base, "nginx", ":12003"),
		staging + "test-image-user-uid":             as(base, "1002"),
		staging + "test-image-user-username":        as(base, "www-data"),
		staging + "test-image-user-uid-group":       as(base, "1003:1004"),
		staging + "test-image-user-username-group":  as(base, "www-data:1004"),
		staging + "test-image-predefined-group": as(base.With(
			images.Regular("etc/passwd", 0o644, images.Passwd+"default-user:x:1000:1000::/:/bin/sh\n"),
			images.Regular("etc/group", 0o644, images.Group+"default-user:x:1000:\ngroup-defined-in-image:x:50000:default-user\n"),
		), "1000"),
	}
	for _, name := range []string{"1", "2", "3", "latest", "tag:test", "tag:all"} {
		all[staging+"test-image-"+name] = distinct(name)
	}
	for _, tag := range []string{"1", "2", "3"} {
		all[staging+"test-image-tags:"+tag] = distinct("tags")
	}
	return all
}

// baseImage is busybox with the programs that Debian's build lacks.
//
// That build's shell also runs an applet without looking in /bin, so masking
// /bin/ls, as one spec does, would show nothing. The applet is therefore renamed
// in the program's sorted table, and /bin/ls is a script that calls it.
func baseImage(t *testing.T) images.Image {
	files := slices.DeleteFunc(busyboxFiles(t), func(f images.File) bool {
		return slices.Contains([]string{"bin/ls", "bin/ipcs", "bin/pgrep"}, f.Name)
	})
	busybox := find(files, "bin/busybox")
	table := []byte("\x00losetup\x00ls\x00")
	if bytes.Count(busybox.Data, table) != 1 {
		t.Fatal("this busybox has no applet table in which ls follows losetup")
	}
	busybox.Data = bytes.Replace(busybox.Data, table, []byte("\x00losetup\x00lr\x00"), 1)
	return images.Shell(append(files,
		images.Regular("bin/ls", 0o755, "#!/bin/sh\nexec /bin/busybox lr \"$@\"\n"),
		images.Symlink("bin/ipcs", "probe"), images.Symlink("bin/pgrep", "probe"), images.Symlink("bin/nginx", "probe"),
	)...)
}

func setuidProbe(t *testing.T) images.File {
	probe := *find(busyboxFiles(t), "bin/probe")
	probe.Name, probe.Mode = "euid", 0o4755
	return probe
}

func busyboxFiles(t *testing.T) []images.File {
	files, err := images.BusyboxFiles()
	if err != nil {
		t.Fatal(err)
	}
	return files
}

func find(files []images.File, name string) *images.File {
	return &files[slices.IndexFunc(files, func(f images.File) bool { return f.Name == name })]
}
