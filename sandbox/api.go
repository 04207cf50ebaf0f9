// Package sandbox runs pods and their containers.
package sandbox

import (
	"context"
	"errors"
	"io"
	"net"
	"time"

	specs "github.com/opencontainers/runtime-spec/specs-go"
)

// Node holds the pods of one machine. Wherever a method takes an ID, a unique prefix will do.
type Node struct{}

var errPending = errors.ErrUnsupported

// RunPod makes a pod and returns it ready.
func (n *Node) RunPod(ctx context.Context, config PodConfig) (*Pod, error) { return nil, errPending }

// StopPod kills the pod's containers and releases its network. An unknown pod is no error.
func (n *Node) StopPod(ctx context.Context, id string) error { return errPending }

// RemovePod stops the pod and removes it with its containers. An unknown pod is no error.
func (n *Node) RemovePod(ctx context.Context, id string) error { return errPending }

// UpdatePod records the pod's new resources.
func (n *Node) UpdatePod(ctx context.Context, id string, resources, overhead *specs.LinuxResources) error {
	return errPending
}

// Pod returns one pod.
func (n *Node) Pod(id string) (*Pod, error) { return nil, errPending }

// Pods returns all pods, in no order.
func (n *Node) Pods() []*Pod { return nil }

// CreateContainer makes a container in a ready pod. It takes over spec, and adds the root, the
// pod's namespaces, ID mappings and files, the cgroup path, volumes and image mounts.
func (n *Node) CreateContainer(ctx context.Context, podID string, config ContainerConfig, spec *specs.Spec) (*Container, error) {
	return nil, errPending
}

// StartContainer runs a created container's program.
func (n *Node) StartContainer(ctx context.Context, id string) error { return errPending }

// StopContainer sends the stop signal, and kills the container after grace. An unknown container is no error.
func (n *Node) StopContainer(ctx context.Context, id string, grace time.Duration) error {
	return errPending
}

// RemoveContainer kills and removes a container. An unknown container is no error.
func (n *Node) RemoveContainer(ctx context.Context, id string) error { return errPending }

// UpdateContainer changes the limits that resources sets, and leaves the others.
func (n *Node) UpdateContainer(ctx context.Context, id string, resources *specs.LinuxResources) error {
	return errPending
}

// ReopenLog makes a running container's output go to a new file at its log path.
func (n *Node) ReopenLog(ctx context.Context, id string) error { return errPending }

// Container returns one container.
func (n *Node) Container(id string) (*Container, error) { return nil, errPending }

// Containers returns all containers, in no order.
func (n *Node) Containers() []*Container { return nil }

// ContainersOf returns the containers of one pod, in no order.
func (n *Node) ContainersOf(podID string) []*Container { return nil }

// Spec reads the container's config.json. A reboot loses it.
func (n *Node) Spec(id string) (*specs.Spec, error) { return nil, errPending }

// Streams connects a client to a process. Any of them may be nil.
type Streams struct {
	Stdin          io.Reader
	Stdout, Stderr io.Writer
	// Terminal gives an exec a terminal, whose output all goes to Stdout.
	Terminal bool
	Resize   <-chan WindowSize
}

// WindowSize is a terminal's size in characters.
type WindowSize struct{ Width, Height uint16 }

// Exec runs a command in a running container and returns its exit code. If ctx ends first, the
// command is killed with all its descendants, and the error wraps ctx's.
func (n *Node) Exec(ctx context.Context, id string, args []string, streams Streams) (int, error) {
	return 0, errPending
}

// Output is what a command left.
type Output struct {
	Stdout, Stderr []byte
	Code           int
}

// ExecSync is like Exec with no input. It keeps the first limit bytes of both streams together.
func (n *Node) ExecSync(ctx context.Context, id string, args []string, limit int) (Output, error) {
	return Output{}, errPending
}

// Attach connects streams to a running container until it exits, the client leaves or ctx ends.
func (n *Node) Attach(ctx context.Context, id string, streams Streams) error { return errPending }

// Dial connects to a TCP port on the pod's loopback device, by IPv4 or else by IPv6.
func (n *Node) Dial(ctx context.Context, podID string, port uint16) (*net.TCPConn, error) {
	return nil, errPending
}

// EventKind says what happened.
type EventKind int

// The kinds of event.
const (
	EventCreated EventKind = iota
	EventStarted
	EventStopped
	EventRemoved
)

// Event is a step in the life of a pod or container.
type Event struct {
	Kind EventKind
	At   time.Time
	// ID is the container's, or the pod's if the event is about the pod.
	ID string
	// Pod and Containers are the pod and its containers just after the event.
	Pod        *Pod
	Containers []*Container
}

// Subscribe returns all later events, in order. The channel is closed when ctx ends, or when
// its reader has fallen so far behind that it would miss one.
func (n *Node) Subscribe(ctx context.Context) <-chan Event { return nil }
