// Package tools finds the programs that tests run: the ones built from this
// source tree, and the pinned tools of test/tools.
//
// If CRI_OCI_TEST_BIN names a folder, the project's programs are taken from it
// and no Go toolchain is needed. Otherwise each is built at its first use.
// CRI_OCI_TEST_TOOLS overrides the folder that `make tools` fills.
package tools

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

// Each returns the path of a program of this source tree.
var (
	// Binary is cri-oci as it is released.
	Binary = program("cri-oci", "./cmd/cri-oci")
	// FailpointBinary is cri-oci with its fault injection points.
	FailpointBinary = program("cri-oci-failpoints", "-tags=failpoints", "./cmd/cri-oci")
	// Probe is the static program that test images carry.
	Probe = program("probe", "-ldflags=-s -w", "./test/internal/probe")
)

func program(name string, buildArgs ...string) func() (string, error) {
	return sync.OnceValues(func() (string, error) {
		if dir := os.Getenv("CRI_OCI_TEST_BIN"); dir != "" {
			return exec.LookPath(filepath.Join(dir, name))
		}
		return build(name, buildArgs)
	})
}

func build(name string, args []string) (string, error) {
	module, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return "", fmt.Errorf("build %s, since CRI_OCI_TEST_BIN is not set: %w", name, err)
	}
	root := filepath.Dir(strings.TrimSpace(string(module)))
	lock, err := os.Open(root)
	if err != nil {
		return "", err
	}
	defer lock.Close()
	// Packages are tested side by side, and all write the same file.
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return "", err
	}
	path := filepath.Join(root, "bin", name)
	cmd := exec.Command("go", append([]string{"build", "-trimpath", "-o", path}, args...)...)
	cmd.Dir, cmd.Env = root, append(os.Environ(), "CGO_ENABLED=0")
	if output, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("build %s: %w\n%s", name, err, output)
	}
	return path, nil
}

// Dir returns the folder of the pinned tools and of other things worth keeping
// between runs.
func Dir() string {
	cache := cmp.Or(os.Getenv("XDG_CACHE_HOME"), filepath.Join(os.Getenv("HOME"), ".cache"))
	return cmp.Or(os.Getenv("CRI_OCI_TEST_TOOLS"), filepath.Join(cache, "cri-oci"))
}

// CNIDir returns the folder of the pinned CNI plugins.
func CNIDir() string { return filepath.Join(Dir(), "cni") }

// Path returns a pinned tool, such as crictl or containerd.
func Path(name string) (string, error) {
	path, err := exec.LookPath(filepath.Join(Dir(), "bin", name))
	if err != nil {
		return "", fmt.Errorf("%s is not built; run `make tools`: %w", name, err)
	}
	return path, nil
}

// SearchPath returns a PATH assignment that puts the pinned tools first, and has
// the system's sbin folders, where CNI plugins look for iptables.
func SearchPath() string {
	return "PATH=" + filepath.Join(Dir(), "bin") + ":" + os.Getenv("PATH") + ":/usr/sbin:/sbin"
}
