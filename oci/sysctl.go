package oci

import (
	"context"
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/oci/internal/namespace"
	"github.com/cri-oci/cri-oci/oci/internal/stub"
)

// Sysctl sets kernel parameters in namespaces that are given by path.
// A parameter that none of them isolates is errkind.Invalid, and then none is set.
func (r *Runtime) Sysctl(ctx context.Context, in []specs.LinuxNamespace, values map[string]string) error {
	if len(values) == 0 {
		return nil
	}
	set, err := namespace.Open(slices.DeleteFunc(slices.Clone(in), func(ns specs.LinuxNamespace) bool {
		return ns.Path == "" || !slices.Contains(sysctlNamespaces, ns.Type)
	}))
	if err != nil {
		return err
	}
	defer set.Close()
	for key := range values {
		if err := namespace.CheckSysctl(key, set.Has); err != nil {
			return err
		}
	}
	if !set.Has(specs.UserNamespace) {
		return set.WriteSysctls(values)
	}
	return r.sysctlInUserNamespace(ctx, set, values)
}

// sysctlInUserNamespace costs a stub, because no thread of a Go program can join a user namespace.
// The kernel reads the IDs in a value, and finds the parameters below "user", by the writer's.
func (r *Runtime) sysctlInUserNamespace(ctx context.Context, set *namespace.Set, values map[string]string) error {
	writer, err := r.nursery.Fork(ctx, 0, nil)
	if err != nil {
		return err
	}
	defer writer.Kill()
	b, err := set.Enter(ctx, writer, new(stub.Batch), namespace.Settings{})
	if err != nil {
		return err
	}
	namespace.SetSysctls(b, values)
	_, err = writer.Run(ctx, b)
	return err
}

var sysctlNamespaces = []specs.LinuxNamespaceType{specs.NetworkNamespace, specs.IPCNamespace, specs.UTSNamespace, specs.UserNamespace}

// CheckSysctl refuses a parameter that none of the namespaces isolates from the host.
func CheckSysctl(key string, in []specs.LinuxNamespace) error {
	return namespace.CheckSysctl(key, func(kind specs.LinuxNamespaceType) bool { return namespace.Has(in, kind) })
}
