package bundle

import (
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"os"
	"path"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/accounts"
	"github.com/cri-oci/cri-oci/internal/bundle/profile"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/hostdev"
	"github.com/cri-oci/cri-oci/internal/problems"
	"github.com/cri-oci/cri-oci/oci"
)

// ocfConfig is the config.json of the first Open Container Format draft.
// A list that is absent gets the standard environment's; an empty one stays empty.
type ocfConfig struct {
	platform
	Version        string                  `json:"version"`
	Rootfs         string                  `json:"rootfs"`
	ReadonlyRootfs bool                    `json:"readonlyRootfs"`
	Mounts         []hostMount             `json:"mounts"`
	Processes      []ocfProcess            `json:"processes"`
	CPUs           *float64                `json:"cpus"`
	Memory         *int64                  `json:"memory"` // MiB
	Hostname       string                  `json:"hostname"`
	Devices        []string                `json:"devices"`
	Namespaces     []string                `json:"namespaces"`
	Capabilities   []string                `json:"capabilities"`
	Profile        profile.Name            `json:"profile"`
	Events         map[string][]specs.Hook `json:"events"`
}

type ocfProcess struct {
	TTY  bool     `json:"tty"`
	User ocfUser  `json:"user"`
	Args []string `json:"args"`
	Env  []string `json:"env"`
	Cwd  string   `json:"cwd"`
}

// ocfUser is an object, or just a name.
type ocfUser struct {
	Name string  `json:"name"`
	ID   *uint32 `json:"id"`
}

func (u *ocfUser) UnmarshalJSON(text []byte) error {
	if json.Unmarshal(text, &u.Name) == nil {
		return nil
	}
	type fields ocfUser
	return decodePart(text, (*fields)(u))
}

func (b *Bundle) readOCF(file *document) error {
	config := ocfConfig{platform: platform{"linux", runtime.GOARCH}}
	if err := decode(file, &config); err != nil {
		return err
	}
	standard := oci.DefaultSpec()
	b.Spec = &specs.Spec{
		Version: draftSpecVersion, Hostname: config.Hostname,
		Root:  &specs.Root{Path: config.Rootfs, Readonly: config.ReadonlyRootfs},
		Linux: standard.Linux, Mounts: standard.Mounts,
	}
	b.profile, b.draftSpelling, b.Draft.Repeatable = config.Profile, true, true
	if config.Mounts != nil {
		b.Spec.Mounts = nil
		for _, m := range config.Mounts {
			b.Spec.Mounts = append(b.Spec.Mounts, m.spec())
		}
	}
	if config.Namespaces != nil {
		b.Spec.Linux.Namespaces = nil
		for _, name := range config.Namespaces {
			b.Spec.Linux.Namespaces = append(b.Spec.Linux.Namespaces, specs.LinuxNamespace{Type: draftNamespace(name)})
		}
	}
	capabilities := standard.Process.Capabilities
	if config.Capabilities != nil {
		capabilities = draftCapabilities(config.Capabilities)
	}
	var unknownVersion error
	if major, _, _ := strings.Cut(config.Version, "."); major != "1" && major != "0" && major != "" {
		unknownVersion = errkind.Unsupported.Errorf("version: %q is newer than the draft's \"1\"", config.Version)
	}
	return problems.Of(unknownVersion, config.check(""), b.setProcesses(config.Processes, capabilities),
		config.setLimits(b.Spec.Linux.Resources), config.addDevices(b.Spec.Linux), b.setEvents(config.Events))
}

func (b *Bundle) setProcesses(list []ocfProcess, capabilities *specs.LinuxCapabilities) error {
	if len(list) == 0 {
		return errkind.Invalid.Errorf("processes: there is none")
	}
	var errs []error
	processes, terminals := make([]specs.Process, len(list)), 0
	for i, p := range list {
		processes[i] = specs.Process{Terminal: p.TTY, Args: p.Args, Env: p.Env, Cwd: draftCwd(p.Cwd)}
		var err error
		if processes[i].User, err = b.resolveUser(p.User); err != nil {
			errs = append(errs, errkind.Invalid.Errorf("processes[%d].user: %w", i, err))
		}
		if p.TTY {
			if terminals++; terminals == 2 {
				errs = append(errs, errkind.Invalid.Errorf("processes[%d].tty: THERE_CAN_BE_ONLY_ONE_TTY: an earlier process has the terminal", i))
			}
		}
	}
	b.Spec.Process, b.Draft.Processes = &processes[0], processes[1:]
	b.Spec.Process.Terminal, b.Spec.Process.Capabilities = terminals > 0, capabilities
	return problems.Of(errs...)
}

// resolveUser goes by the name if the root file system knows it, and else by the number.
func (b *Bundle) resolveUser(u ocfUser) (specs.User, error) {
	if u.Name == "" && u.ID == nil {
		return specs.User{}, nil
	}
	user, err := LookUpUser(b.RootPath(), u.Name)
	if u.ID != nil && (u.Name == "" || err != nil) {
		return LookUpUser(b.RootPath(), strconv.FormatUint(uint64(*u.ID), 10))
	}
	return user, err
}

// LookUpUser resolves "user" or "user:group" in the root file system at dir.
func LookUpUser(dir, name string) (specs.User, error) {
	root, err := os.OpenFile(dir, unix.O_PATH|unix.O_DIRECTORY, 0)
	if err != nil {
		return specs.User{}, err
	}
	defer root.Close()
	known, err := accounts.Read(root)
	if err != nil {
		return specs.User{}, err
	}
	user, err := known.Lookup(name)
	return specs.User{UID: user.UID, GID: user.GID, AdditionalGids: user.Groups}, err
}

func (c *ocfConfig) setLimits(resources *specs.LinuxResources) error {
	const period, leastCPUs = 100_000, 0.01 // the kernel's shortest quota is 1000 µs
	var host unix.Sysinfo_t
	errs := []error{unix.Sysinfo(&host)}
	hostMiB := int64(host.Totalram * uint64(host.Unit) >> 20)
	switch cpus := c.CPUs; {
	case cpus == nil:
	case *cpus < leastCPUs:
		errs = append(errs, errkind.Invalid.Errorf("cpus: %v is less than %v", *cpus, leastCPUs))
	case *cpus > float64(runtime.NumCPU()):
		errs = append(errs, errkind.Exhausted.Errorf("cpus: NOT_ENOUGH_CPU: the bundle asks for %v, and this host has %d", *cpus, runtime.NumCPU()))
	default:
		resources.CPU = &specs.LinuxCPU{Quota: new(int64(math.Round(*cpus * period))), Period: new(uint64(period))}
	}
	switch memory := c.Memory; {
	case memory == nil:
	case *memory <= 0:
		errs = append(errs, errkind.Invalid.Errorf("memory: %d is not a positive number of MiB", *memory))
	case *memory > hostMiB:
		errs = append(errs, errkind.Exhausted.Errorf("memory: NOT_ENOUGH_MEM: the bundle asks for %d MiB, and this host has %d", *memory, hostMiB))
	default:
		resources.Memory = &specs.LinuxMemory{Limit: new(*memory << 20)}
	}
	return problems.Of(errs...)
}

func (c *ocfConfig) addDevices(linux *specs.Linux) error {
	var errs []error
	for i, name := range c.Devices {
		if slices.Contains([]string{"null", "zero", "full", "random", "urandom", "tty", "ptmx"}, name) {
			continue // every container has these
		}
		devices, err := hostDevice(name)
		if err != nil {
			errs = append(errs, errkind.Invalid.Errorf("devices[%d]: %w", i, err))
		}
		for _, d := range devices {
			linux.Devices = append(linux.Devices, d)
			linux.Resources.Devices = append(linux.Resources.Devices, specs.LinuxDeviceCgroup{Allow: true, Type: d.Type, Major: &d.Major, Minor: &d.Minor, Access: "rwm"})
		}
	}
	return problems.Of(errs...)
}

func hostDevice(name string) ([]specs.LinuxDevice, error) {
	if !filepath.IsLocal(name) || path.Clean(name) == "." {
		return nil, fmt.Errorf("%q is not a name below /dev", name)
	}
	node, err := filepath.EvalSymlinks(path.Join("/dev", name))
	if err != nil {
		return nil, fmt.Errorf("this host has no /dev/%s", name)
	}
	devices, err := hostdev.Under(node, path.Join("/dev", name))
	if err == nil && len(devices) == 0 {
		err = fmt.Errorf("/dev/%s is not a device", name)
	}
	return devices, err
}

func (b *Bundle) setEvents(events map[string][]specs.Hook) error {
	if len(events) == 0 {
		return nil
	}
	hooks := new(specs.Hooks)
	places := map[string]*[]specs.Hook{
		"pre-create":         &b.Draft.PreCreate,
		"post-create":        &hooks.CreateRuntime,
		"outside-pre-start":  &hooks.Prestart, //nolint:staticcheck // the one hook that runs on the host during start
		"inside-pre-start":   &hooks.StartContainer,
		"inside-post-start":  &b.Draft.InsidePoststart,
		"outside-post-start": &hooks.Poststart,
		"post-stop":          &hooks.Poststop,
	}
	var errs []error
	for _, event := range slices.Sorted(maps.Keys(events)) {
		if place := places[event]; place != nil {
			*place = draftHooks(events[event])
		} else {
			errs = append(errs, errkind.Invalid.Errorf("events: %q is not one of %v", event, slices.Sorted(maps.Keys(places))))
		}
	}
	b.Spec.Hooks = hooks
	return problems.Of(errs...)
}
