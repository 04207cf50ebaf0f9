package sandbox

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"k8s.io/klog/v2"

	"github.com/cri-oci/cri-oci/image"
	"github.com/cri-oci/cri-oci/internal/cgroup"
	"github.com/cri-oci/cri-oci/network"
	"github.com/cri-oci/cri-oci/oci"
	"github.com/cri-oci/cri-oci/sandbox/internal/debt"
	"github.com/cri-oci/cri-oci/sandbox/internal/flight"
	"github.com/cri-oci/cri-oci/sandbox/internal/keeper"
	"github.com/cri-oci/cri-oci/sandbox/internal/record"
)

// retryPatience is how long a creation goes on after its request has ended. A kubelet tries
// again within 15 seconds.
const retryPatience = 20 * time.Second

// Options configure a [Node].
type Options struct {
	// DataDir holds the records, which outlive a reboot. StateDir holds what does not.
	DataDir, StateDir string
	// Driver makes the cgroups of new pods and containers.
	Driver  cgroup.Driver
	Images  *image.Store
	Network *network.Network
	// Plugins may be nil.
	Plugins Plugins
	// HookDirs are folders of OCI hook definitions. Of files with one name, the last folder's counts.
	HookDirs []string
}

// Node holds the pods of one machine. It is safe for concurrent use. Wherever a method takes an
// ID, a unique prefix will do.
type Node struct {
	stateDir string
	boot     string // the kernel's boot ID
	driver   cgroup.Driver
	cgroups  *cgroup.Host
	images   *image.Store
	network  *network.Network
	keeper   *keeper.Client
	executor *oci.Runtime
	plugins  Plugins
	hookDirs atomic.Pointer[[]string]

	podRecords       *record.Folder[podRecord]
	containerRecords *record.Folder[containerRecord]
	podNames         *flight.Names[PodName, *Pod]
	containerNames   *flight.Names[containerKey, *Container]

	debts    *debt.Ledger
	feed     feed
	oomKills atomic.Uint64

	mu         sync.RWMutex // guards the two maps, and each pod's containers
	pods       map[string]*pod
	containers map[string]*container
}

// Open finds the pods and containers that earlier daemons left, and connects to the keeper or
// starts it. The caller makes sure that no other Node has the same folders.
func Open(ctx context.Context, options Options) (*Node, error) {
	n, err := newNode(options)
	if err != nil {
		return nil, err
	}
	// Records first: if a newer version wrote them, its keeper must be left alone too.
	stored, err := n.loadRecords()
	if err != nil {
		return nil, fmt.Errorf("load pods and containers: %w", err)
	}
	if n.keeper, err = keeper.Open(ctx, filepath.Join(n.stateDir, "keeper"), warn); err != nil {
		return nil, err
	}
	n.executor, err = oci.New(oci.Options{
		Root: ExecutorRoot(n.stateDir), Systemd: n.driver == cgroup.Systemd, Parent: n.keeper, Warn: warn,
	})
	if err != nil {
		n.keeper.Close()
		return nil, err
	}
	if err := n.restore(stored); err != nil {
		return nil, errors.Join(fmt.Errorf("recover pods and containers: %w", err), n.Close())
	}
	return n, nil
}

// ExecutorRoot returns where a node with that state folder keeps the executor's containers.
func ExecutorRoot(stateDir string) string { return filepath.Join(stateDir, "executor") }

func newNode(options Options) (*Node, error) {
	stateDir, err := filepath.Abs(options.StateDir)
	if err != nil {
		return nil, err
	}
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return nil, err
	}
	cgroups, err := cgroup.Discover()
	if err != nil {
		return nil, err
	}
	n := &Node{
		stateDir:         stateDir,
		boot:             strings.TrimSpace(string(boot)),
		driver:           options.Driver,
		cgroups:          cgroups,
		images:           options.Images,
		network:          options.Network,
		plugins:          options.Plugins,
		podRecords:       record.In[podRecord](filepath.Join(options.DataDir, "pods")),
		containerRecords: record.In[containerRecord](filepath.Join(options.DataDir, "containers")),
		podNames:         flight.NewNames[PodName, *Pod](retryPatience),
		containerNames:   flight.NewNames[containerKey, *Container](retryPatience),
		debts:            debt.NewLedger(),
		pods:             map[string]*pod{},
		containers:       map[string]*container{},
	}
	if n.plugins == nil {
		n.plugins = noPlugins{}
	}
	n.SetHookDirs(options.HookDirs)
	return n, nil
}

// SetHookDirs replaces [Options.HookDirs] for containers that are created from now on.
func (n *Node) SetHookDirs(dirs []string) { n.hookDirs.Store(&dirs) }

// Close flushes the records and lets go of the keeper. Containers run on, and what is owed
// passes to the next daemon.
func (n *Node) Close() error {
	n.debts.Close()
	err := n.executor.Close()
	n.keeper.Close()
	return errors.Join(err, n.podRecords.Flush(), n.containerRecords.Flush())
}

// podDir is a tmpfs with the pod's files and namespaces, from its making until it is stopped.
func (n *Node) podDir(id string) string { return filepath.Join(n.stateDir, "pods", id) }

// bundleDir holds the container's config.json.
func (n *Node) bundleDir(id string) string { return filepath.Join(n.stateDir, "containers", id) }

func warn(err error) { klog.WarningDepth(1, err) }
