package translate

import (
	"maps"
	"math"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"unicode"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/sandbox"
)

const maxHostname = 64 // the kernel's limit

// Pod translates a request to run a pod. Pass its ProcessLabel to [SettleLabel] after the attempt,
// and to [ReleaseLabel] once the pod is removed.
func (t *Translator) Pod(request *runtimeapi.RunPodSandboxRequest) (sandbox.PodConfig, error) {
	config := request.GetConfig()
	metadata := config.GetMetadata()
	p := pod{Translator: t, request: config, security: config.GetLinux().GetSecurityContext(), config: sandbox.PodConfig{
		Name: sandbox.PodName{
			Namespace: metadata.GetNamespace(), Name: metadata.GetName(), UID: metadata.GetUid(), Attempt: metadata.GetAttempt(),
		},
		Labels:       config.GetLabels(),
		Annotations:  config.GetAnnotations(),
		Handler:      request.GetRuntimeHandler(),
		LogDirectory: config.GetLogDirectory(),
		Hostname:     config.GetHostname(),
		CgroupParent: config.GetLinux().GetCgroupParent(),
	}}
	for _, step := range [...]func() error{
		p.check,
		p.setNamespaces,
		p.applyProfile,
		p.setDNS,
		p.setPorts,
		p.setSysctls,
		p.setResources,
		p.setPayload,
		p.setSELinux, // last, because it reserves an SELinux level
	} {
		if err := step(); err != nil {
			return sandbox.PodConfig{}, err
		}
	}
	return p.config, nil
}

// pod is one translation in progress.
type pod struct {
	*Translator
	request  *runtimeapi.PodSandboxConfig
	security *runtimeapi.LinuxSandboxSecurityContext
	config   sandbox.PodConfig
}

func (p *pod) check() error {
	config := &p.config
	switch {
	case config.Name.Name == "":
		return errkind.Invalid.Errorf("config.metadata.name is missing")
	case config.LogDirectory != "" && !filepath.IsAbs(config.LogDirectory):
		return errkind.Invalid.Errorf("log_directory %q is not an absolute path", config.LogDirectory)
	case len(config.Hostname) > maxHostname || config.Hostname != "" && !isWord(config.Hostname):
		return errkind.Invalid.Errorf("hostname %q is not one word of at most %d bytes", config.Hostname, maxHostname)
	case slices.Contains(strings.Split(config.CgroupParent, "/"), ".."):
		return errkind.Invalid.Errorf("cgroup_parent %q leads upwards", config.CgroupParent)
	case p.security.GetRunAsGroup() != nil && p.security.GetRunAsUser() == nil:
		return errkind.Invalid.Errorf("run_as_group needs run_as_user")
	}
	return checkMessage(p.request.ProtoReflect())
}

// isWord reports whether text stays one word when it is written into a file such as resolv.conf.
func isWord(text string) bool {
	return text != "" && !strings.ContainsFunc(text, func(r rune) bool { return unicode.IsSpace(r) || unicode.IsControl(r) })
}

func (p *pod) setDNS() error {
	dns := p.request.GetDnsConfig()
	if dns == nil {
		return nil
	}
	for _, entry := range slices.Concat(dns.GetServers(), dns.GetSearches(), dns.GetOptions()) {
		if strings.ContainsFunc(entry, unicode.IsControl) {
			return errkind.Invalid.Errorf("dns_config entry %q holds a control character", entry)
		}
	}
	p.config.DNS = &sandbox.DNS{Servers: dns.GetServers(), Searches: dns.GetSearches(), Options: dns.GetOptions()}
	return nil
}

func (p *pod) setPorts() error {
	for _, mapping := range p.request.GetPortMappings() {
		host, inside := mapping.GetHostPort(), mapping.GetContainerPort()
		if host == 0 {
			continue // declared, not published
		}
		if min(host, inside) < 1 || max(host, inside) > math.MaxUint16 {
			return errkind.Invalid.Errorf("port mapping %d:%d is outside 1 to %d", host, inside, math.MaxUint16)
		}
		port := sandbox.Port{
			Protocol: strings.ToLower(mapping.GetProtocol().String()), HostPort: uint16(host), ContainerPort: uint16(inside),
		}
		if text := mapping.GetHostIp(); text != "" {
			var err error
			if port.HostIP, err = netip.ParseAddr(text); err != nil {
				return errkind.Invalid.Errorf("host_ip %q of port %d is not an address", text, host)
			}
		}
		if p.config.HostNetwork && host != inside {
			return errkind.Invalid.Errorf("port mapping %d:%d cannot apply to a pod on the node's network", host, inside)
		}
		p.config.Ports = append(p.config.Ports, port)
	}
	return nil
}

func (p *pod) setSysctls() error {
	sysctls := make(map[string]string)
	if !p.config.HostNetwork {
		if p.settings.UnprivilegedPorts {
			sysctls["net.ipv4.ip_unprivileged_port_start"] = "0"
		}
		// The kernel refuses a range whose ends a user namespace does not map.
		if p.settings.UnprivilegedICMP && p.config.GIDMappings == nil && p.host.initialUserNamespace {
			sysctls["net.ipv4.ping_group_range"] = "0 2147483647"
		}
	}
	requested := p.request.GetLinux().GetSysctls()
	for key := range requested {
		delete(sysctls, strings.ReplaceAll(key, "/", "."))
	}
	maps.Copy(sysctls, requested)
	p.config.Sysctls = sysctls
	return nil
}

func (p *pod) setResources() (err error) {
	linux := p.request.GetLinux()
	p.config.Resources, p.config.Overhead, err = PodResources(linux.GetResources(), linux.GetOverhead())
	return err
}
