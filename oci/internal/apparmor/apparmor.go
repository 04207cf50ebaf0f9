// Package apparmor asks the kernel about AppArmor, and loads the default profile.
//
// It keeps no state: an administrator may unload a profile at any time.
package apparmor

import (
	"bytes"
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// DefaultProfile is the name of the profile that EnsureDefault loads.
const DefaultProfile = "cri-oci-default"

//go:embed default.profile
var defaultRules string

const parserTimeout = 2 * time.Minute

// A host is a root folder with /sys and /etc below it.
type host string

const thisHost host = "/"

// Enabled reports whether the kernel enforces AppArmor and its file system is
// mounted here. In a nested node only the first may be true.
func Enabled() bool { return thisHost.enabled() }

// Loaded reports whether the kernel has a profile of that name.
func Loaded(name string) (bool, error) { return thisHost.loaded(name) }

// EnsureDefault loads DefaultProfile unless the kernel has it. A profile of that
// name that an administrator has loaded is left in place.
func EnsureDefault() error { return thisHost.ensureDefault() }

func (h host) path(name string) string { return filepath.Join(string(h), name) }

func (h host) has(name string) bool {
	_, err := os.Stat(h.path(name))
	return !errors.Is(err, fs.ErrNotExist)
}

func (h host) enabled() bool {
	answer, err := os.ReadFile(h.path("sys/module/apparmor/parameters/enabled"))
	return err == nil && bytes.HasPrefix(answer, []byte("Y")) && h.has("sys/kernel/security/apparmor")
}

func (h host) loaded(name string) (bool, error) {
	list, err := os.ReadFile(h.path("sys/kernel/security/apparmor/profiles"))
	if err != nil {
		return false, fmt.Errorf("list AppArmor profiles: %w", err)
	}
	// A line is "NAME (MODE)", and a name may hold anything.
	for line := range strings.Lines(string(list)) {
		if i := strings.LastIndex(line, " ("); i >= 0 && line[:i] == name {
			return true, nil
		}
	}
	return false, nil
}

func (h host) ensureDefault() error {
	if !h.enabled() {
		return errkind.Unsupported.Errorf("AppArmor is not enabled on this host")
	}
	if ok, err := h.loaded(DefaultProfile); ok || err != nil {
		return err
	}
	// With --replace, it does no harm that two callers get here at once.
	if err := h.parse("--replace"); err != nil {
		return fmt.Errorf("load AppArmor profile %s: %w", DefaultProfile, err)
	}
	return nil
}

// parse hands the default profile to apparmor_parser, the only compiler of profiles.
func (h host) parse(action string) error {
	parser, err := findParser()
	if err != nil {
		return err
	}
	text := defaultRules
	if h.has("etc/apparmor.d/abi/3.0") {
		// Under a later ABI, all that it adds and the profile does not name is denied.
		text = "abi <abi/3.0>,\n" + text
	}
	ctx, cancel := context.WithTimeout(context.Background(), parserTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, parser, action, "--skip-cache")
	cmd.Stdin = strings.NewReader(text)
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s", parser, err, bytes.TrimSpace(out))
	}
	return nil
}

// findParser also looks in sbin, which an engine may have left out of PATH.
func findParser() (string, error) {
	for _, name := range []string{"apparmor_parser", "/usr/sbin/apparmor_parser", "/sbin/apparmor_parser"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", errkind.Unsupported.Errorf("apparmor_parser is not installed")
}
