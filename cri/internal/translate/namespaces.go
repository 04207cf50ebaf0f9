package translate

import (
	"cmp"
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/idmap"
	"github.com/cri-oci/cri-oci/internal/problems"
	"github.com/cri-oci/cri-oci/sandbox"
)

var scopes = map[runtimeapi.NamespaceMode]sandbox.Scope{
	runtimeapi.NamespaceMode_POD:       sandbox.ScopePod,
	runtimeapi.NamespaceMode_CONTAINER: sandbox.ScopeContainer,
	runtimeapi.NamespaceMode_NODE:      sandbox.ScopeNode,
}

func (p *pod) setNamespaces() (err error) {
	options, config := p.security.GetNamespaceOptions(), &p.config
	if config.HostNetwork, err = onNode("network", options.GetNetwork()); err != nil {
		return err
	}
	if config.HostIPC, err = onNode("IPC", options.GetIpc()); err != nil {
		return err
	}
	if options.GetPid() == runtimeapi.NamespaceMode_TARGET || options.GetTargetId() != "" {
		return errkind.Invalid.Errorf("only a container can target another's PID namespace, not a pod")
	}
	config.PID = scopes[options.GetPid()]
	if config.UIDMappings, config.GIDMappings, err = userNamespace(options.GetUsernsOptions()); err != nil {
		return err
	}
	// The kernel lets only their owner mount /proc and /dev/mqueue of these namespaces.
	if config.UIDMappings != nil && (config.HostIPC || config.PID == sandbox.ScopeNode) {
		return errkind.Invalid.Errorf("a pod with a user namespace cannot use the node's PID or IPC namespace")
	}
	return nil
}

// onNode reads the mode of a namespace that is either the pod's or the node's.
func onNode(kind string, mode runtimeapi.NamespaceMode) (bool, error) {
	if mode != runtimeapi.NamespaceMode_POD && mode != runtimeapi.NamespaceMode_NODE {
		return false, errkind.Invalid.Errorf("the %s namespace has mode %s, and only POD and NODE are possible", kind, mode)
	}
	return mode == runtimeapi.NamespaceMode_NODE, nil
}

// userNamespace returns no mappings for the node's user namespace, which absent options also mean.
func userNamespace(options *runtimeapi.UserNamespace) (uids, gids []specs.LinuxIDMapping, err error) {
	node, err := onNode("user", options.GetMode())
	if err != nil || options == nil {
		return nil, nil, err
	}
	uids, gids = idMappings(options.GetUids()), idMappings(options.GetGids())
	if node {
		if len(uids)+len(gids) > 0 {
			return nil, nil, errkind.Invalid.Errorf("the node's user namespace cannot have ID mappings")
		}
		return nil, nil, nil
	}
	var invalid problems.List
	idmap.Validate(&invalid, "userns_options.uids", uids)
	idmap.Validate(&invalid, "userns_options.gids", gids)
	if !idmap.Maps(uids, 0) || !idmap.Maps(gids, 0) {
		invalid.Add("userns_options", "ID 0 of the container is not mapped, as a user and as a group")
	}
	return uids, gids, invalid.Err()
}

func idMappings(request []*runtimeapi.IDMapping) []specs.LinuxIDMapping {
	var mappings []specs.LinuxIDMapping
	for _, m := range request {
		mappings = append(mappings, specs.LinuxIDMapping{ContainerID: m.GetContainerId(), HostID: m.GetHostId(), Size: m.GetLength()})
	}
	return mappings
}

func (c *container) inUserNamespace() bool { return len(c.pod.UIDMappings) > 0 }

// setNamespaces chooses the PID and cgroup namespaces. The others are the pod's.
func (c *container) setNamespaces() error {
	options := c.security.GetNamespaceOptions()
	if err := cmp.Or(
		agreeOnNode("network", options.GetNetwork(), c.pod.HostNetwork),
		agreeOnNode("IPC", options.GetIpc(), c.pod.HostIPC),
		c.agreeOnUserNamespace(options.GetUsernsOptions()),
	); err != nil {
		return err
	}
	c.config.PID, c.config.PIDTarget = scopes[options.GetPid()], options.GetTargetId()
	if (options.GetPid() == runtimeapi.NamespaceMode_TARGET) != (c.config.PIDTarget != "") {
		return errkind.Invalid.Errorf("PID namespace mode TARGET and target_id only go together")
	}
	// Privileged agents expect to see the node's whole cgroup tree.
	if c.host.cgroups.Unified && !c.privileged {
		c.spec.Linux.Namespaces = []specs.LinuxNamespace{{Type: specs.CgroupNamespace}}
	}
	return nil
}

// agreeOnNode refuses a container's mode that contradicts its pod's. Mode POD never does, because
// it is also what a client sends that says nothing.
func agreeOnNode(kind string, mode runtimeapi.NamespaceMode, podOnNode bool) error {
	node, err := onNode(kind, mode)
	if node && !podOnNode {
		return errkind.Invalid.Errorf("it asks for the node's %s namespace, and its pod does not", kind)
	}
	return err
}

func (c *container) agreeOnUserNamespace(options *runtimeapi.UserNamespace) error {
	uids, gids, err := userNamespace(options)
	if err != nil || options == nil {
		return err
	}
	if !slices.Equal(uids, c.pod.UIDMappings) || !slices.Equal(gids, c.pod.GIDMappings) {
		return errkind.Invalid.Errorf("its user namespace differs from its pod's")
	}
	return nil
}
