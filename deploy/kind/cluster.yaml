# kind create cluster --image cri-oci/node --config deploy/kind/cluster.yaml
kind: Cluster
apiVersion: kind.x-k8s.io/v1alpha4
nodes:
  - role: control-plane
  - role: worker
# kind writes containerd's socket into kubeadm's configuration.
kubeadmConfigPatches:
  - |
    kind: InitConfiguration
    nodeRegistration:
      criSocket: unix:///run/cri-oci/cri-oci.sock
  - |
    kind: JoinConfiguration
    nodeRegistration:
      criSocket: unix:///run/cri-oci/cri-oci.sock
