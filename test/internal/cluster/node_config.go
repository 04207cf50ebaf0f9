package cluster

import "fmt"

const (
	nodeCount    = 2
	serviceRange = "10.96.0.0/16"
	// StaticPodDir is where a node's kubelet looks for static pods.
	StaticPodDir = "/etc/kubernetes/manifests"
	// Handler is a runtime handler of both runtimes, beside their default one.
	Handler = "other"
)

// Both runtimes make a missing hostPath, which Kubernetes' own tests rely on.
// Handler differs from the default in a way that a container can see.
const (
	criOCIConfig = `[runtime]
create_host_paths = true
[runtime.handlers.` + Handler + `]
privileged_without_host_devices = true
`
	containerdConfig = `[plugins.'io.containerd.cri.v1.runtime'.containerd.runtimes.` + Handler + `]
runtime_type = 'io.containerd.runc.v2'
privileged_without_host_devices = true
`
)

func nodeAddress(number int) string { return fmt.Sprint("10.200.0.", 10+number) }
func podRange(number int) string    { return fmt.Sprintf("10.244.%d.0/24", number) }
func hostsFile(host string) string  { return fmt.Sprintf("server = %q\n", "http://"+host) }

// setUpScript changes only what belongs to the node's own namespaces.
func (a *agent) setUpScript() string {
	script := fmt.Sprintf(`hostname node%d
mkdir -p %s
ip address add %s/24 dev eth0
ip link set eth0 up
ip route add default via %s
`, a.Number, StaticPodDir, nodeAddress(a.Number), gateway)
	for other := 1; other <= nodeCount; other++ {
		if other != a.Number {
			script += fmt.Sprintf("ip route add %s via %s\n", podRange(other), nodeAddress(other))
		}
	}
	return script
}

// With ptp, all of a pod's traffic is routed, and so meets kube-proxy's rules.
func (a *agent) networkConfig() string {
	return fmt.Sprintf(`{
  "cniVersion": "1.0.0",
  "name": "pods",
  "plugins": [
    {"type": "ptp", "ipam": {"type": "host-local", "ranges": [[{"subnet": %q}]], "routes": [{"dst": "0.0.0.0/0"}]}},
    {"type": "portmap", "capabilities": {"portMappings": true}}
  ]
}`, podRange(a.Number))
}

// The zeros tell kube-proxy to leave the kernel's settings as they are.
func (a *agent) proxyConfig() string {
	return fmt.Sprintf(`apiVersion: kubeproxy.config.k8s.io/v1alpha1
kind: KubeProxyConfiguration
clientConnection: {kubeconfig: %q}
mode: nftables
clusterCIDR: 10.244.0.0/16
oomScoreAdj: 0
conntrack: {maxPerCore: 0, tcpEstablishedTimeout: 0s, tcpCloseWaitTimeout: 0s}
`, a.Dir+kubeconfigFile)
}

const kubeletHeader = "apiVersion: kubelet.config.k8s.io/v1beta1\nkind: KubeletConfiguration\n"

// The node shares the machine's disk and memory, so their state must evict
// nothing. Periods are short so that tests are.
func (a *agent) kubeletConfig() string {
	return fmt.Sprintf(kubeletHeader+`containerRuntimeEndpoint: %q
authentication: {x509: {clientCAFile: %q}}
featureGates: {PodAndContainerStatsFromCRI: %t}
staticPodPath: %s
protectKernelDefaults: true
failCgroupV1: false
failSwapOn: false
oomScoreAdj: 0
makeIPTablesUtilChains: false
resolvConf: ""
evictionHard: {memory.available: "0%%"}
imageGCHighThresholdPercent: 100
kubeAPIQPS: 1000
kubeAPIBurst: 1000
registryPullQPS: 0
syncFrequency: 10s
containerLogMaxSize: 1Mi
containerLogMonitorInterval: 3s
`, a.runtime.Endpoint, a.Dir+certificateFile, a.Number == 2, StaticPodDir)
}
