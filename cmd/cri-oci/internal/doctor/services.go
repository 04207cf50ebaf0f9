package doctor

import (
	"context"
	"fmt"
	"net/url"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/config"
	"github.com/cri-oci/cri-oci/internal/nsthread"
	"github.com/cri-oci/cri-oci/network"
)

const answerTimeout = 10 * time.Second

func examineNetwork(ctx context.Context, c *config.Config) []Finding {
	const t = topic("network")
	n, err := network.Open(c.NetworkOptions())
	if err != nil {
		return []Finding{t.problem(err.Error(), "run the cri-oci that wrote it, or a newer one")}
	}
	defer n.Close()
	description := n.Describe()
	if description.Mode == network.Builtin {
		// It is tried out in a namespace of its own, which ends with the thread.
		err := nsthread.Do(func() error {
			if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
				return fmt.Errorf("make a network namespace: %w", err)
			}
			return n.Status(ctx)
		})
		if err != nil {
			return []Finding{t.problem(err.Error(), "install the kernel's modules for bridge, veth, nf_tables and NAT")}
		}
		return []Finding{t.fine("the built-in bridge %s, with %v", description.Bridge, description.Subnets)}
	}
	switch err := n.Status(ctx); {
	case err == nil:
		return []Finding{t.fine("CNI, as %s says", description.ConfFile)}
	case description.ConfFile == "":
		return []Finding{t.warning(err.Error(),
			`until it is right only host-network pods start: install the cluster's network add-on, or on a single machine set network.mode to "builtin"`)}
	default:
		return []Finding{t.warning(err.Error(), "install the plugin or look at its agent's log; Debian keeps plugins in /usr/lib/cni, which network.cni.bin_dirs can name")}
	}
}

func examineDaemon(ctx context.Context, c *config.Config) []Finding {
	const t = topic("socket")
	socket := c.SocketPath()
	var findings []Finding
	if strings.HasSuffix(socket, "crio/crio.sock") {
		findings = append(findings, t.warning("the kubelet takes a runtime at "+socket+" for CRI-O, and will have no container statistics", "listen on another path"))
	}
	info, err := os.Stat(socket)
	if err != nil {
		return append(findings, t.warning("no daemon is listening on "+socket, "run systemctl enable --now cri-oci, or cri-oci serve"))
	}
	if info.Mode().Perm()&0o002 != 0 {
		findings = append(findings, t.problem("every user may connect to "+socket+", and so become root", "run chmod 600 on it"))
	}
	version, conditions, err := askDaemon(ctx, socket)
	if err != nil {
		return append(findings, t.problem(socket+" does not answer: "+status.Convert(err).Message(), "see journalctl -u cri-oci, then restart the service"))
	}
	if version.GetRuntimeName() != "cri-oci" {
		return append(findings, t.problem(socket+" is served by "+version.GetRuntimeName(), "listen on another path"))
	}
	findings = append(findings, t.fine("cri-oci %s answers on %s", version.GetRuntimeVersion(), socket))
	for _, condition := range conditions {
		// The network has a finding of its own, with more to say.
		if !condition.GetStatus() && (condition.GetType() != runtimeapi.NetworkReady || c.Network.Mode == network.Builtin) {
			findings = append(findings, t.problem(condition.GetType()+" is false: "+condition.GetMessage(), "see journalctl -u cri-oci"))
		}
	}
	return findings
}

func askDaemon(ctx context.Context, socket string) (*runtimeapi.VersionResponse, []*runtimeapi.RuntimeCondition, error) {
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	conn, err := grpc.NewClient((&url.URL{Scheme: "unix", Path: socket}).String(), grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		return nil, nil, err
	}
	defer conn.Close()
	client := runtimeapi.NewRuntimeServiceClient(conn)
	version, err := client.Version(ctx, &runtimeapi.VersionRequest{})
	if err != nil {
		return nil, nil, err
	}
	reply, err := client.Status(ctx, &runtimeapi.StatusRequest{})
	return version, reply.GetStatus().GetConditions(), err
}
