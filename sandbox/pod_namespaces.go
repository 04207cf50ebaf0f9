package sandbox

import (
	"context"
	"os"
	"path/filepath"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/mountpoint"
	"github.com/cri-oci/cri-oci/oci"
)

func (c *PodConfig) namespaceKinds() (kinds []specs.LinuxNamespaceType) {
	if len(c.UIDMappings) > 0 {
		kinds = append(kinds, specs.UserNamespace)
	}
	if !c.HostNetwork {
		kinds = append(kinds, specs.NetworkNamespace, specs.UTSNamespace)
	}
	if !c.HostIPC {
		kinds = append(kinds, specs.IPCNamespace)
	}
	if c.PID == ScopePod {
		kinds = append(kinds, specs.PIDNamespace)
	}
	return kinds
}

// namespacePath returns the file that pins one of the pod's namespaces, or "" if it has no such.
func (p *Pod) namespacePath(kind specs.LinuxNamespaceType) string {
	for _, namespace := range p.Namespaces {
		if namespace.Type == kind {
			return namespace.Path
		}
	}
	return ""
}

func (b *podBuilder) shareNamespaces(ctx context.Context) (err error) {
	pod := b.pod.view()
	if len(pod.Namespaces) == 0 {
		return nil
	}
	shared := oci.Shared{Dir: b.dir, Types: pod.namespaceKinds(), UIDMappings: pod.UIDMappings, GIDMappings: pod.GIDMappings}
	if !pod.HostNetwork {
		shared.Hostname = pod.Hostname
	}
	if pod.PID == ScopePod {
		if err := b.planInit(&shared); err != nil {
			return err
		}
	}
	b.init, err = b.executor.Share(ctx, shared)
	return err
}

// netnsPath is a second pin of the pod's network namespace, and its only mount outside its folder.
// Network plugins that work from inside a pod can see no other place, and "ip netns" looks there.
func netnsPath(podID string) string { return "/var/run/netns/cni-" + podID }

func (b *podBuilder) nameNetns(context.Context) error {
	if b.pod.view().HostNetwork {
		return nil
	}
	pin := netnsPath(b.pod.id)
	if err := os.MkdirAll(filepath.Dir(pin), 0o755); err != nil {
		return err
	}
	return mountpoint.Pin(filepath.Join(b.dir, string(specs.NetworkNamespace)), pin)
}

func (b *podBuilder) setSysctls(ctx context.Context) error {
	pod := b.pod.view()
	if len(pod.Sysctls) == 0 {
		return nil
	}
	return b.executor.Sysctl(ctx, pod.Namespaces, pod.Sysctls)
}
