package cluster

import (
	"io"
	"os/exec"
)

func (c *Cluster) startControlPlane() error {
	const etcd = "http://127.0.0.1:2379"
	certificate, key := c.Dir+certificateFile, c.Dir+keyFile
	err := c.startControl("etcd", "--data-dir="+c.Dir+"/etcd", "--listen-client-urls="+etcd, "--advertise-client-urls="+etcd)
	if err != nil {
		return err
	}
	err = c.startControl("kube-apiserver", "--etcd-servers="+etcd,
		"--bind-address="+gateway, "--advertise-address="+gateway, "--service-cluster-ip-range="+serviceRange,
		"--tls-cert-file="+certificate, "--tls-private-key-file="+key, "--client-ca-file="+certificate,
		"--kubelet-client-certificate="+certificate, "--kubelet-client-key="+key, "--kubelet-preferred-address-types=InternalIP",
		"--service-account-key-file="+key, "--service-account-signing-key-file="+key,
		"--service-account-issuer=https://kubernetes.default.svc",
		"--authorization-mode=RBAC", "--allow-privileged")
	if err != nil {
		return err
	}
	if err := Await(func() error { return c.Read("/readyz", io.Discard) }); err != nil {
		return err
	}
	// The default rate limits would be most of what a timing measures.
	client := []string{
		"--kubeconfig=" + c.KubeconfigFile(), "--leader-elect=false", "--secure-port=0",
		"--kube-api-qps=1000", "--kube-api-burst=1000",
	}
	if err := c.startControl("kube-scheduler", client...); err != nil {
		return err
	}
	return c.startControl("kube-controller-manager",
		append(client, "--root-ca-file="+certificate, "--service-account-private-key-file="+key)...)
}

func (c *Cluster) startControl(program string, args ...string) error {
	s, err := startService(c.Dir+"/"+program+".log", (*exec.Cmd).Start, program, args...)
	if err == nil {
		c.control = append(c.control, s)
	}
	return err
}
