// Package oci runs OCI bundles. This file declares its surface ahead of the implementation.
package oci

import (
	"context"
	"errors"
	"os"
	"syscall"
	"time"

	"github.com/opencontainers/runtime-spec/specs-go"
)

// Options configure a Runtime.
type Options struct {
	Root    string // holds one folder for each container; made at the first Create
	Systemd bool   // use the systemd cgroup driver for new containers
	// Parent is the process whose children containers become. Nil means this process.
	// Setting it also says that the Runtime is long-lived, so it caches what it can.
	Parent Parent
	Warn   func(error) // receives what the specification calls warnings; may be nil
}

// Parent is a process that outlives this one and reaps containers.
type Parent interface {
	// Spawn executes program as its child, with /dev/null as standard streams, socket as
	// descriptor 3, a session of its own, and SIGKILL as the parent-death signal.
	Spawn(ctx context.Context, program, socket *os.File) error
}

// Runtime creates and finds containers. It is safe for concurrent use, and so are they.
type Runtime struct{}

// New returns a Runtime. It writes nothing and starts nothing.
func New(Options) (*Runtime, error) { return nil, errors.ErrUnsupported }

// Close ends the idle stub. Containers run on.
func (r *Runtime) Close() error { return errors.ErrUnsupported }

// Bundle is a folder and its configuration. The executor never changes Spec.
type Bundle struct {
	Dir  string
	Spec *specs.Spec
}

// LoadBundle reads dir/config.json.
func LoadBundle(dir string) (*Bundle, error) { return nil, errors.ErrUnsupported }

// Save writes Spec to Dir/config.json. Create then reuses the encoding.
func (b *Bundle) Save() error { return errors.ErrUnsupported }

// Validate lists every problem of spec that needs no look at the host, each with its field.
func Validate(spec *specs.Spec) error { return errors.ErrUnsupported }

// Stdio is a process's descriptors. The caller keeps and closes its own copies, which should be
// in blocking mode. A nil stream is the container's /dev/null. A terminal replaces all three.
// Streams that are pipes or FIFOs are handed to the process's user, so that it can reopen them.
type Stdio struct {
	Stdin, Stdout, Stderr *os.File
	Extra                 []*os.File // descriptors 3 and up
}

// CreateOptions are what a bundle does not say.
type CreateOptions struct {
	Stdio Stdio
	// Root is a detached mount that stands in for root.path, which then need not exist.
	Root         *os.File
	NoPivot      bool
	NoNewKeyring bool
	// FailAtStart leaves a missing program for Start to report, as a kubelet expects.
	FailAtStart bool
}

// ErrNoProgram marks a process whose program is missing or cannot be executed.
var ErrNoProgram = errors.New("executable file not found")

// Create makes a container whose first process waits just before execve, and needs nobody.
// If it fails it leaves nothing; if this process is killed meanwhile, Load and Delete clean up.
func (r *Runtime) Create(ctx context.Context, id string, b *Bundle, o CreateOptions) (*Container, error) {
	return nil, errors.ErrUnsupported
}

// Load opens a container, in whatever state. It reads one small file. An unknown id is errkind.NotFound.
func (r *Runtime) Load(id string) (*Container, error) { return nil, errors.ErrUnsupported }

// List returns the IDs of all containers.
func (r *Runtime) List() ([]string, error) { return nil, errors.ErrUnsupported }

// Container is a handle that holds no descriptor, but for a terminal that was not taken yet.
// Its cgroup, for PIDs, stats and OOM counts, comes from Cgroup() *cgroup.Group.
type Container struct{}

// StatePaused is the state of a frozen container.
const StatePaused specs.ContainerState = "paused"

func (c *Container) ID() string                  { return "" }
func (c *Container) Created() time.Time          { return time.Time{} }
func (c *Container) Spec() (*specs.Spec, error)  { return nil, errors.ErrUnsupported } // read-only
func (c *Container) State() (specs.State, error) { return specs.State{}, errors.ErrUnsupported }

// Process is the first process; its PID is 0 if creation did not get that far.
func (c *Container) Process() Process { return Process{} }

// TakeTerminal hands over the master of the terminal that Create made, once; else nil.
func (c *Container) TakeTerminal() *os.File { return nil }

// Start runs the program, and returns once execve has succeeded or failed.
func (c *Container) Start(ctx context.Context) error { return errors.ErrUnsupported }

// Signal signals the first process; errkind.Conflict if it has ended. SIGKILL also thaws the
// container, and kills all its processes if it has no PID namespace of its own.
func (c *Container) Signal(syscall.Signal) error { return errors.ErrUnsupported }

// SignalAll signals every process in the container, also after the first has ended.
func (c *Container) SignalAll(syscall.Signal) error   { return errors.ErrUnsupported }
func (c *Container) Pause(ctx context.Context) error  { return errors.ErrUnsupported }
func (c *Container) Resume(ctx context.Context) error { return errors.ErrUnsupported }
func (c *Container) Update(context.Context, *specs.LinuxResources) error {
	return errors.ErrUnsupported
}

// Delete kills whatever still runs, undoes Create and runs the poststop hooks. It can be
// repeated. Refusing to delete a running container is the caller's policy.
func (c *Container) Delete(ctx context.Context) error { return errors.ErrUnsupported }

// Exec prepares a further process, held before execve until its Start. Close it in any case.
func (c *Container) Exec(ctx context.Context, p *specs.Process, stdio Stdio) (*Exec, error) {
	return nil, errors.ErrUnsupported
}

// Exec is a further process in a container, with a nested cgroup that tracks its descendants.
type Exec struct {
	Process  Process
	Terminal *os.File // the master, if the process has a terminal; the caller closes it
}

// Start lets the process call execve, and reports the outcome.
func (e *Exec) Start(ctx context.Context) error { return errors.ErrUnsupported }

// Kill ends the process and all its descendants.
func (e *Exec) Kill(ctx context.Context) error { return errors.ErrUnsupported }

// Close ends a process that was never started, and removes the cgroup if it is empty.
// A cgroup that still holds processes is removed by a later Exec, or with the container.
func (e *Exec) Close() error { return errors.ErrUnsupported }

// Process names a process for as long as the machine is up.
type Process struct {
	PID       int    `json:"pid"`
	StartTime uint64 `json:"startTime"` // in clock ticks since boot
}

// Open returns a pidfd, or os.ErrProcessDone if the process has been reaped.
func (p Process) Open() (*os.File, error) { return nil, errors.ErrUnsupported }

// Alive reports whether the process exists and is no zombie.
func (p Process) Alive() bool { return false }

// Signal returns os.ErrProcessDone if the process is gone.
func (p Process) Signal(syscall.Signal) error { return errors.ErrUnsupported }

// Wait returns once the process has ended. It does not reap, and blocks no thread.
func (p Process) Wait(ctx context.Context) error { return errors.ErrUnsupported }

// Shared describes namespaces that several containers join by path.
type Shared struct {
	// Dir exists. Each namespace is bind-mounted on a new file Dir/<type>, such as Dir/network.
	// The caller unmounts them, also after a failure.
	Dir                      string
	Types                    []specs.LinuxNamespaceType // of user, network, ipc, uts, pid
	UIDMappings, GIDMappings []specs.LinuxIDMapping
	Hostname                 string
	// With a PID namespace: the cgroup of its process 1 (optional; the caller destroys it
	// through internal/cgroup, which also finds a process that was never recorded) and its OOM score.
	CgroupsPath string
	OOMScoreAdj *int
}

// Share makes the namespaces, with the loopback device up. If they include a PID namespace it
// returns its process 1, which only reaps and ends on SIGKILL; else the zero Process.
func (r *Runtime) Share(ctx context.Context, s Shared) (Process, error) {
	return Process{}, errors.ErrUnsupported
}

// Sysctl sets kernel parameters in namespaces given by path. A parameter that none of them
// isolates is errkind.Invalid. CheckSysctl says so beforehand.
func (r *Runtime) Sysctl(ctx context.Context, in []specs.LinuxNamespace, values map[string]string) error {
	return errors.ErrUnsupported
}

// CheckSysctl refuses a parameter that none of the namespaces isolates from the host.
func CheckSysctl(key string, in []specs.LinuxNamespace) error { return errors.ErrUnsupported }

// HostCapabilities returns the names ("CAP_CHOWN") of the capabilities that this process can grant.
func HostCapabilities() []string { return nil }

// KnownCapabilities returns the name of every capability, indexed by its number.
func KnownCapabilities() []string { return nil }
