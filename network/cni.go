package network

import (
	"math"
	"net/netip"
	"strings"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/network/internal/cni"
)

// call describes a pod to CNI plugins, with the arguments and capabilities that those written
// for Kubernetes expect.
func (n *Network) call(pod Pod, ports []Port, limits bandwidth) (*cni.Call, error) {
	args := [][2]string{
		{"IgnoreUnknown", "1"},
		{"K8S_POD_NAMESPACE", pod.Namespace},
		{"K8S_POD_NAME", pod.Name},
		{"K8S_POD_INFRA_CONTAINER_ID", pod.ID},
		{"K8S_POD_UID", pod.UID},
	}
	for _, arg := range args {
		// CNI_ARGS has no escapes, so such a value would be read as further arguments.
		if strings.ContainsAny(arg[1], ";=\x00") {
			return nil, errkind.Invalid.Errorf("%q cannot be passed to CNI plugins as %s: it holds a semicolon, an equals sign or a zero byte", arg[1], arg[0])
		}
	}
	call := &cni.Call{ID: pod.ID, NetNS: pod.NetNS, Interface: Interface, Args: args}
	if err := n.plugins.Prepare(call, capabilities(pod, ports, limits, n.podCIDRs.get())); err != nil {
		return nil, err
	}
	return call, nil
}

// capabilities returns the value of each CNI capability that the pod has one for.
func capabilities(pod Pod, ports []Port, limits bandwidth, podCIDRs []netip.Prefix) map[string]any {
	values := map[string]any{}
	if len(ports) > 0 {
		values[cni.PortMappings] = ports
	}
	if limits != (bandwidth{}) {
		values[cni.Bandwidth] = bandwidthCapability(limits)
	}
	if len(pod.Annotations) > 0 {
		values["io.kubernetes.cri.pod-annotations"] = pod.Annotations
	}
	if len(pod.DNS.Servers)+len(pod.DNS.Searches)+len(pod.DNS.Options) > 0 {
		values["dns"] = pod.DNS
	}
	if pod.CgroupParent != "" {
		values["cgroupPath"] = pod.CgroupParent
	}
	if len(podCIDRs) > 0 {
		var sets [][]map[string]netip.Prefix
		for _, cidr := range podCIDRs {
			sets = append(sets, []map[string]netip.Prefix{{"subnet": cidr}})
		}
		values["ipRanges"] = sets
	}
	return values
}

// bandwidthCapability adds the burst that plugins demand with each rate. It is containerd's, so
// that a pod is shaped as it was there.
func bandwidthCapability(limits bandwidth) map[string]uint64 {
	value := map[string]uint64{}
	if limits.ingress != 0 {
		value["ingressRate"], value["ingressBurst"] = limits.ingress, math.MaxUint32
	}
	if limits.egress != 0 {
		value["egressRate"], value["egressBurst"] = limits.egress, math.MaxUint32
	}
	return value
}
