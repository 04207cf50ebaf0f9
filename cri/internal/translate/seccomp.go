package translate

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/moby/profiles/seccomp"
	"github.com/opencontainers/runtime-spec/specs-go"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/capability"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/textfile"
)

const (
	maxSeccompFileSize = 4 << 20
	maxSeccompProfiles = 128
)

// setSeccomp leaves the base spec's profile, if any, to a request that names none.
func (c *container) setSeccomp() error {
	profile, err := c.seccompProfile()
	switch {
	case err != nil:
	case c.privileged, profile.GetProfileType() == runtimeapi.SecurityProfile_Unconfined:
		c.spec.Linux.Seccomp = nil
	case profile == nil:
	case profile.GetProfileType() == runtimeapi.SecurityProfile_RuntimeDefault:
		c.spec.Linux.Seccomp, err = c.host.seccomp.get(seccompKey{capabilities: c.capabilities}, seccomp.GetDefaultProfile)
	default:
		c.spec.Linux.Seccomp, err = c.host.seccomp.load(localName(profile), c.capabilities)
	}
	return err
}

// seccompCache hands out one pointer for equal profiles, because the executor keeps compiled
// filters by that pointer. Nobody may change a profile that came from here.
type seccompCache struct {
	mu       sync.Mutex // guards profiles
	profiles map[seccompKey]*specs.LinuxSeccomp
}

// seccompKey includes the capabilities because a profile's rules may depend on them.
type seccompKey struct {
	text         [sha256.Size]byte // zero for the default profile
	capabilities capability.Set
}

// load reads the file each time, so that an edited profile applies to the next container.
func (s *seccompCache) load(path string, capabilities capability.Set) (*specs.LinuxSeccomp, error) {
	if !filepath.IsAbs(path) {
		return nil, errkind.Invalid.Errorf("seccomp profile %q is not an absolute path", path)
	}
	text, err := textfile.Read(path, maxSeccompFileSize)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, errkind.NotFound.Errorf("seccomp profile %s does not exist", path)
	} else if err != nil {
		return nil, fmt.Errorf("read seccomp profile: %w", err)
	}
	return s.get(seccompKey{sha256.Sum256(text), capabilities}, func(spec *specs.Spec) (*specs.LinuxSeccomp, error) {
		profile, err := parseSeccomp(text, spec)
		if err != nil {
			return nil, errkind.Invalid.Errorf("seccomp profile %s: %w", path, err)
		}
		return profile, nil
	})
}

// parseSeccomp reads the OCI form, and Docker's with its archMap, includes and excludes.
func parseSeccomp(text []byte, spec *specs.Spec) (*specs.LinuxSeccomp, error) {
	// The library takes a null rule for a rule, and a file with no action for "unconfined".
	var outline struct {
		DefaultAction string
		Syscalls      []*struct{}
	}
	if err := json.Unmarshal(text, &outline); err != nil {
		return nil, err
	}
	if outline.DefaultAction == "" {
		return nil, errors.New("defaultAction is missing")
	}
	if i := slices.Index(outline.Syscalls, nil); i >= 0 {
		return nil, fmt.Errorf("syscalls[%d] is null", i)
	}
	profile, err := seccomp.LoadProfile(string(text), spec)
	if err != nil {
		return nil, err
	}
	// A name that this kernel lacks is skipped, so a stray space would silently undo a rule.
	for _, rule := range profile.Syscalls {
		for _, name := range rule.Names {
			if name == "" || strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789_") != "" {
				return nil, fmt.Errorf("%q cannot be the name of a system call", name)
			}
		}
	}
	return profile, nil
}

func (s *seccompCache) get(key seccompKey, build func(*specs.Spec) (*specs.LinuxSeccomp, error)) (*specs.LinuxSeccomp, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if profile, ok := s.profiles[key]; ok {
		return profile, nil
	}
	profile, err := build(&specs.Spec{Process: &specs.Process{
		Capabilities: &specs.LinuxCapabilities{Bounding: key.capabilities.Names()},
	}})
	if err != nil {
		return nil, err
	}
	if s.profiles == nil || len(s.profiles) >= maxSeccompProfiles {
		s.profiles = make(map[seccompKey]*specs.LinuxSeccomp)
	}
	s.profiles[key] = profile
	return profile, nil
}
