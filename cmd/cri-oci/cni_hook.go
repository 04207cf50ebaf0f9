package main

import (
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"strconv"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/spf13/cobra"

	"github.com/cri-oci/cri-oci/internal/config"
	"github.com/cri-oci/cri-oci/network"
)

const maxHookState = 1 << 20

func newCNIHookCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "cni-hook",
		Short: "Give a bundle's container a CNI network, as an OCI hook",
		Long: `Give a bundle's container a CNI network, as an OCI hook.

Name it as a prestart (or createRuntime) hook and as a poststop hook. It reads the
container's state on standard input. Before the start it runs the plugins' ADD and prints
the addresses; after the stop it runs their DEL. It needs no daemon.`,
		Example: `  "hooks": {
    "prestart": [{"path": "/usr/bin/cri-oci", "args": ["cri-oci", "cni-hook", "--publish", "8080:80"]}],
    "poststop": [{"path": "/usr/bin/cri-oci", "args": ["cri-oci", "cni-hook"]}]
  }`,
		Args: cobra.NoArgs,
	}
	source := config.NewSource(cmd.Flags())
	for _, daemonOnly := range []string{"listen", "state-dir", "cgroup-driver", "network", "verbosity"} {
		cmd.Flags().Lookup(daemonOnly).Hidden = true
	}
	published := cmd.Flags().StringArrayP("publish", "p", nil, "forward a host port, as `[IP:]HOST:CONTAINER[/PROTOCOL]`; may be repeated")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if cmd.Flags().Changed("network") {
			return errors.New("cni-hook takes no --network: it always uses CNI")
		}
		c, err := source.Load()
		if err != nil {
			return err
		}
		options := c.NetworkOptions()
		options.Mode = network.CNI
		n, err := network.Open(options)
		if err != nil {
			return err
		}
		defer n.Close()
		return runCNIHook(cmd, n, *published)
	}
	return cmd
}

func runCNIHook(cmd *cobra.Command, n *network.Network, published []string) error {
	var state specs.State
	if err := json.NewDecoder(io.LimitReader(cmd.InOrStdin(), maxHookState)).Decode(&state); err != nil {
		return fmt.Errorf("standard input does not hold a container's state: %w", err)
	}
	if state.ID == "" {
		return errors.New("the container's state has no id")
	}
	// A hook has no environment unless the bundle gives it one, and plugins look for iptables.
	if err := os.Setenv("PATH", cmp.Or(os.Getenv("PATH"), "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin")); err != nil {
		return err
	}
	if state.Status == specs.StateStopped {
		return n.DetachBundle(cmd.Context(), attachmentID(state))
	}
	if state.Pid <= 0 {
		return errors.New("the container's state has no pid")
	}
	var ports []network.Port
	for _, text := range published {
		port, ok := parsePublished(text)
		if !ok {
			return fmt.Errorf("--publish %q is not of the form [IP:]HOST:CONTAINER[/PROTOCOL], such as 8080:80", text)
		}
		ports = append(ports, port)
	}
	addresses, err := n.AttachBundle(cmd.Context(), attachmentID(state), fmt.Sprintf("/proc/%d/ns/net", state.Pid), ports, state.Annotations)
	for _, address := range addresses {
		// The container has its network whether or not anyone reads this.
		_, _ = fmt.Fprintln(cmd.OutOrStdout(), address)
	}
	return err
}

// attachmentID tells apart containers of one name under different runtimes' roots, and fits
// CNI's alphabet and a file's name.
func attachmentID(state specs.State) string {
	readable := strings.Map(func(r rune) rune {
		if r >= '0' && r <= '9' || r >= 'a' && r <= 'z' || r >= 'A' && r <= 'Z' {
			return r
		}
		return -1
	}, state.ID)
	sum := sha256.Sum256([]byte(state.ID + "\x00" + state.Bundle))
	return fmt.Sprintf("%x-%.40s", sum[:6], readable)
}

func parsePublished(text string) (network.Port, bool) {
	text, protocol, _ := strings.Cut(text, "/")
	colon := strings.LastIndexByte(text, ':')
	if colon < 0 {
		return network.Port{}, false
	}
	port := network.Port{Protocol: network.Protocol(cmp.Or(protocol, "tcp"))}
	if host, err := netip.ParseAddrPort(text[:colon]); err == nil {
		port.HostIP, port.HostPort = host.Addr(), host.Port()
	} else if number, err := strconv.ParseUint(text[:colon], 10, 16); err == nil {
		port.HostPort = uint16(number)
	}
	number, err := strconv.ParseUint(text[colon+1:], 10, 16)
	port.ContainerPort = uint16(number)
	return port, err == nil && port.HostPort != 0
}
