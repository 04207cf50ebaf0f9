package oci

import (
	"context"
	"path/filepath"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/idmap"
	"github.com/cri-oci/cri-oci/internal/mountpoint"
	"github.com/cri-oci/cri-oci/internal/problems"
	"github.com/cri-oci/cri-oci/oci/internal/launch"
	"github.com/cri-oci/cri-oci/oci/internal/namespace"
	"github.com/cri-oci/cri-oci/oci/internal/stub"
)

// Shared describes namespaces that several containers join by path.
type Shared struct {
	// Dir exists. Each namespace is bind-mounted on a new file Dir/<type>, such as Dir/network.
	// The caller unmounts them, also after a failure.
	Dir                      string
	Types                    []specs.LinuxNamespaceType // of user, network, ipc, uts and pid
	UIDMappings, GIDMappings []specs.LinuxIDMapping
	Hostname                 string
	// CgroupsPath, if not empty, is made for process 1 of a PID namespace. The caller destroys
	// it, which also ends a process that it had no time to record.
	CgroupsPath string
	OOMScoreAdj *int // of that process
}

// Share makes the namespaces, with the loopback device up. If they include a PID namespace it
// returns its process 1, which only reaps and ends on SIGKILL; else the zero Process.
func (r *Runtime) Share(ctx context.Context, s Shared) (Process, error) {
	set, err := s.open()
	if err != nil || len(s.Types) == 0 {
		return Process{}, err
	}
	defer set.Close()
	settings := namespace.Settings{UIDMappings: s.UIDMappings, GIDMappings: s.GIDMappings, Hostname: s.Hostname}
	resident := set.Has(specs.PIDNamespace)
	if resident { // containers will see it, so it must not see the host
		if settings.Template, err = r.emptyMounts(); err != nil {
			return Process{}, err
		}
	}
	holder, b, err := r.forkHolder(ctx, s, set)
	if err != nil {
		return Process{}, err
	}
	defer holder.Kill()
	if b, err = set.Enter(ctx, holder, b, settings); err != nil {
		return Process{}, err
	}
	if _, err := holder.Run(ctx, b); err != nil {
		return Process{}, err
	}
	for _, kind := range s.Types {
		if err := mountpoint.Pin(namespace.Path(holder.PID(), kind), filepath.Join(s.Dir, string(kind))); err != nil {
			return Process{}, err
		}
	}
	if !resident {
		return Process{}, nil
	}
	return s.park(ctx, holder)
}

func (s Shared) open() (*namespace.Set, error) {
	linux := &specs.Linux{UIDMappings: s.UIDMappings, GIDMappings: s.GIDMappings}
	for _, kind := range s.Types {
		linux.Namespaces = append(linux.Namespaces, specs.LinuxNamespace{Type: kind})
	}
	var invalid problems.List
	validateNamespaces(&invalid, &specs.Spec{Hostname: s.Hostname, Linux: linux}, linux)
	if err := invalid.Err(); err != nil {
		return nil, err
	}
	return namespace.Open(linux.Namespaces)
}

func (r *Runtime) forkHolder(ctx context.Context, s Shared, set *namespace.Set) (holder *stub.Stub, b *stub.Batch, err error) {
	resident := set.Has(specs.PIDNamespace)
	if resident && s.CgroupsPath != "" {
		group, err := r.cgroups.Group(r.driver, s.CgroupsPath)
		if err != nil {
			return nil, nil, err
		}
		if holder, b, _, err = r.forkInNew(ctx, group, nil, set.BirthFlags()); err != nil {
			return nil, nil, err
		}
	} else {
		if holder, err = r.nursery.Fork(ctx, set.BirthFlags(), nil); err != nil {
			return nil, nil, err
		}
		b = new(stub.Batch)
	}
	if resident {
		launch.SetOOMScore(b, s.OOMScoreAdj)
	}
	return holder, b, nil
}

// park leaves the holder as a process 1 that can do nothing. With SIGCHLD ignored the kernel
// reaps its orphans, so it need not even wake.
func (s Shared) park(ctx context.Context, holder *stub.Stub) (Process, error) {
	const ignore, maskSize = 1, 8
	id := uint32(65535) // what a pause container runs as
	if len(s.UIDMappings) > 0 && (!idmap.Maps(s.UIDMappings, id) || !idmap.Maps(s.GIDMappings, id)) {
		id = 0
	}
	stat, err := statProcess(holder.PID())
	if err != nil {
		return Process{}, stub.ErrGone
	}
	var b stub.Batch
	b.Call("ignore SIGCHLD", unix.SYS_RT_SIGACTION, stub.Int(unix.SIGCHLD), b.Words(ignore, 0, 0, 0), stub.Int(0), stub.Int(maskSize))
	launch.Powerless(&b, id, id)
	b.Park()
	if _, err := holder.Load(ctx, &b); err != nil {
		return Process{}, err
	}
	holder.Detach()
	return stat.Process, nil
}
