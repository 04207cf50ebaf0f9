package translate

import (
	"encoding/json"
	"fmt"
	"path"
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// Handler holds the defaults of one runtime class.
type Handler struct {
	// Profile is "default", "privileged", "untrusted" or empty.
	Profile Profile `json:"profile,omitempty"`
	// BaseSpec is what each container's spec starts from. Its mounts and capabilities, if it has
	// any, replace the default ones. Its root, hostname, namespaces, cgroup path, command, user,
	// terminal, masks, SELinux labels and no-new-privileges are always the pod's and the request's.
	BaseSpec *specs.Spec `json:"-"`
	// Rlimits replace the default resource limits of the same type, and the base spec's.
	Rlimits []specs.POSIXRlimit `json:"rlimits,omitempty"`
	// WritableCgroups lets a container manage its own cgroup. It needs cgroup v2.
	WritableCgroups bool `json:"writableCgroups,omitempty"`
	// PrivilegedWithoutHostDevices keeps the host's devices out of privileged containers.
	PrivilegedWithoutHostDevices bool `json:"privilegedWithoutHostDevices,omitempty"`
	// PodAnnotations and ContainerAnnotations are patterns, as of [path.Match], for the
	// annotations that are copied into the spec, where hooks see them.
	PodAnnotations       []string `json:"podAnnotations,omitempty"`
	ContainerAnnotations []string `json:"containerAnnotations,omitempty"`
}

// handler is a Handler that has been checked against the host.
type handler struct {
	Handler
	base    []byte              // BaseSpec as JSON, less its seccomp profile, from which copies are made
	seccomp *specs.LinuxSeccomp // the base spec's, shared by all copies
	rlimits []specs.POSIXRlimit
}

func (h *Host) newHandler(configured Handler) (*handler, error) {
	if err := configured.Profile.check(); err != nil {
		return nil, err
	}
	if configured.WritableCgroups && !h.cgroups.Unified {
		return nil, errkind.Unsupported.Errorf("writable cgroups need cgroup v2")
	}
	for _, pattern := range slices.Concat(configured.PodAnnotations, configured.ContainerAnnotations) {
		if _, err := path.Match(pattern, ""); err != nil {
			return nil, errkind.Invalid.Errorf("annotation pattern %q is malformed", pattern)
		}
	}
	checked := &handler{Handler: configured}
	overrides := configured.Rlimits
	var err error
	if configured.BaseSpec != nil {
		base := *configured.BaseSpec
		if base.Process != nil {
			overrides = slices.Concat(base.Process.Rlimits, overrides)
		}
		if base.Linux != nil {
			base.Linux = new(*base.Linux)
			checked.seccomp, base.Linux.Seccomp = base.Linux.Seccomp, nil
		}
		if checked.base, err = json.Marshal(base); err != nil {
			return nil, fmt.Errorf("encode the base spec: %w", err)
		}
	}
	checked.rlimits, err = h.defaultRlimits(overrides)
	return checked, err
}

// newSpec returns a spec for the caller to change, with every part that it fills in present.
func (h *handler) newSpec() (*specs.Spec, error) {
	spec := &specs.Spec{}
	if h.base != nil {
		if err := json.Unmarshal(h.base, spec); err != nil {
			return nil, fmt.Errorf("copy the base spec: %w", err)
		}
	}
	spec.Version, spec.Root, spec.Hostname = specs.Version, &specs.Root{}, ""
	if len(spec.Mounts) == 0 {
		spec.Mounts = defaultMounts()
	}

	process := present(&spec.Process)
	process.Rlimits = slices.Clone(h.rlimits)
	if process.Capabilities == nil {
		process.Capabilities = &specs.LinuxCapabilities{Bounding: defaultCapabilities.Names()}
	}
	if process.User.Umask == nil {
		process.User.Umask = new(uint32(0o022))
	}

	linux := present(&spec.Linux)
	linux.Seccomp, linux.Namespaces, linux.UIDMappings, linux.GIDMappings = h.seccomp, nil, nil, nil
	if resources := present(&linux.Resources); len(resources.Devices) == 0 {
		resources.Devices = []specs.LinuxDeviceCgroup{{Allow: false, Access: "rwm"}}
	}
	return spec, nil
}

// present returns what field points to, after making it if need be.
func present[T any](field **T) *T {
	if *field == nil {
		*field = new(T)
	}
	return *field
}
