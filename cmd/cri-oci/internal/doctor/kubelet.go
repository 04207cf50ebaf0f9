package doctor

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/cri-oci/cri-oci/internal/cgroup"
	"github.com/cri-oci/cri-oci/internal/config"
	"github.com/cri-oci/cri-oci/internal/textfile"
)

// Where kubeadm puts a kubelet's settings.
const (
	kubeadmConfig   = "/var/lib/kubelet/config.yaml"
	kubeadmFlags    = "/var/lib/kubelet/kubeadm-flags.env"
	maxKubeletFile  = 1 << 20
	statsGate       = "PodAndContainerStatsFromCRI"
	kubeletEndpoint = "unix:///run/containerd/containerd.sock" // a kubelet's default
)

// kubeletSettings are those of a KubeletConfiguration that concern its runtime.
type kubeletSettings struct {
	Endpoint     string          `yaml:"containerRuntimeEndpoint"`
	CgroupDriver string          `yaml:"cgroupDriver"`
	FailCgroupV1 *bool           `yaml:"failCgroupV1"`
	FeatureGates map[string]bool `yaml:"featureGates"`
}

func examineKubelet(c *config.Config) []Finding {
	const t = topic("kubelet")
	flags := kubeletFlags()
	file := cmp.Or(flags["config"], kubeadmConfig)
	settings, err := readKubeletSettings(file, flags["config-dir"])
	if errors.Is(err, fs.ErrNotExist) && len(flags) == 0 {
		return []Finding{t.fine("none is set up on this machine yet")}
	}
	if err != nil && (flags["config"] != "" || !errors.Is(err, fs.ErrNotExist)) {
		return []Finding{t.warning("its settings cannot be read: "+err.Error(), "correct that file")}
	}

	var findings []Finding
	endpoint := cmp.Or(flags["container-runtime-endpoint"], settings.Endpoint, kubeletEndpoint)
	if !sameSocket(strings.TrimPrefix(endpoint, "unix://"), c.SocketPath()) {
		fix := fmt.Sprintf("set containerRuntimeEndpoint: unix://%s in %s", c.SocketPath(), file)
		if flags["container-runtime-endpoint"] != "" {
			fix = "change its flag to --container-runtime-endpoint=unix://" + c.SocketPath()
		}
		findings = append(findings, t.problem("it uses the runtime at "+endpoint, fix))
	}
	if driver := cmp.Or(flags["cgroup-driver"], settings.CgroupDriver); driver != "" && driver != string(c.Driver()) {
		findings = append(findings, t.warning(
			fmt.Sprintf("its cgroup driver is %s and cri-oci's is %s; only a kubelet from 1.31 on follows the runtime's", driver, c.Driver()),
			fmt.Sprintf("set cgroupDriver: %s in %s", c.Driver(), file)))
	}
	allowsV1 := flags["fail-cgroupv1"] == "false" || settings.FailCgroupV1 != nil && !*settings.FailCgroupV1
	if host, err := cgroup.Discover(); err == nil && !host.Unified() && !allowsV1 {
		findings = append(findings, t.warning("a recent one refuses to start on cgroup v1", "boot with cgroup v2, or set failCgroupV1: false in "+file))
	}
	if !settings.FeatureGates[statsGate] && !strings.Contains(flags["feature-gates"], statsGate+"=true") {
		findings = append(findings, t.warning(
			"it takes metrics from cAdvisor, which then names no container and has no pod's network",
			fmt.Sprintf("set featureGates: {%s: true} in %s", statsGate, file)))
	}
	if len(findings) == 0 {
		return []Finding{t.fine("it uses cri-oci, and its cgroup driver agrees")}
	}
	return findings
}

// kubeletFlags returns those of the running kubelet, or else those that kubeadm would give it.
func kubeletFlags() map[string]string {
	processes, _ := filepath.Glob("/proc/[0-9]*")
	own, _ := os.Readlink("/proc/self/ns/net")
	for _, process := range processes {
		if name, _ := os.ReadFile(process + "/comm"); string(name) != "kubelet\n" {
			continue
		}
		// One in another network namespace belongs to a node inside a container.
		if theirs, _ := os.Readlink(process + "/ns/net"); theirs == own {
			command, _ := os.ReadFile(process + "/cmdline")
			return parseFlags(strings.Split(string(command), "\x00"))
		}
	}
	text, _ := textfile.Read(kubeadmFlags, maxKubeletFile)
	_, value, _ := strings.Cut(string(text), "KUBELET_KUBEADM_ARGS=")
	return parseFlags(strings.Fields(strings.ReplaceAll(value, `"`, "")))
}

func parseFlags(args []string) map[string]string {
	flags := map[string]string{}
	for i, arg := range args {
		if flag, ok := strings.CutPrefix(arg, "--"); ok {
			name, value, joined := strings.Cut(flag, "=")
			if !joined && i+1 < len(args) && !strings.HasPrefix(args[i+1], "-") {
				value = args[i+1]
			}
			flags[name] = value
		}
	}
	return flags
}

// readKubeletSettings lays the files of dropIns, if that is not empty, over file.
func readKubeletSettings(file, dropIns string) (settings kubeletSettings, err error) {
	paths := []string{file}
	if dropIns != "" {
		more, _ := filepath.Glob(filepath.Join(dropIns, "*.conf"))
		paths = append(paths, more...)
	}
	for _, path := range paths {
		text, err := textfile.Read(path, maxKubeletFile)
		if err != nil {
			return settings, err
		}
		if err := yaml.Unmarshal(text, &settings); err != nil {
			return settings, fmt.Errorf("%s: %w", path, err)
		}
	}
	return settings, nil
}

// sameSocket knows that /var/run is /run, also before the socket exists.
func sameSocket(a, b string) bool {
	resolve := func(path string) string {
		path = filepath.Clean(path)
		if target, err := filepath.EvalSymlinks(path); err == nil {
			return target
		}
		if rest, ok := strings.CutPrefix(path, "/var/run/"); ok {
			return "/run/" + rest
		}
		return path
	}
	return resolve(a) == resolve(b)
}
