package cni

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/containernetworking/cni/pkg/invoke"
	"github.com/containernetworking/cni/pkg/types"
	"github.com/containernetworking/cni/pkg/version"
	"go.opentelemetry.io/otel/propagation"
	"golang.org/x/sys/unix"
	"k8s.io/klog/v2"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

const (
	maxResult  = 1 << 20 // bytes of a plugin's standard output
	maxMessage = 2 << 10 // bytes of its standard error, and of its error message

	// pipeGrace is how long a child that a plugin left behind may hold its output open.
	pipeGrace = 500 * time.Millisecond
	// busyRetry is the wait for an installer that still has the plugin's file open for writing.
	busyRetry = 100 * time.Millisecond
)

// runner executes plugins for libcni. Unlike libcni's own, it bounds their time and output, and
// kills one that is late together with its children.
type runner struct {
	version.PluginDecoder

	timeout time.Duration
}

// pluginError is a plugin's failure, as one sentence.
type pluginError struct {
	plugin, command string
	cause           error
}

func (e *pluginError) Error() string {
	return fmt.Sprintf("CNI plugin %s, on %s: %v", e.plugin, e.command, e.cause)
}

func (e *pluginError) Unwrap() error { return e.cause }

// plain strips libcni's wording from a plugin's failure.
func plain(err error) error {
	if failure, ok := errors.AsType[*pluginError](err); ok {
		return failure
	}
	return err
}

func (*runner) FindInPath(plugin string, paths []string) (string, error) {
	return invoke.FindInPath(plugin, paths)
}

func (r *runner) ExecPlugin(ctx context.Context, path string, stdin []byte, env []string) ([]byte, error) {
	if r.timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, r.timeout, fmt.Errorf("no answer in %v: %w", r.timeout, context.DeadlineExceeded))
		defer cancel()
	}
	trace := propagation.MapCarrier{}
	propagation.TraceContext{}.Inject(ctx, trace)
	for name, value := range trace {
		env = append(env, strings.ToUpper(name)+"="+value)
	}
	stdout, err := run(ctx, path, stdin, env)
	for errors.Is(err, unix.ETXTBSY) {
		time.Sleep(busyRetry)
		stdout, err = run(ctx, path, stdin, env)
	}
	if err != nil {
		return nil, &pluginError{filepath.Base(path), commandIn(env), err}
	}
	return stdout, nil
}

func run(ctx context.Context, path string, stdin []byte, env []string) ([]byte, error) {
	stdout, stderr := &head{limit: maxResult}, &head{limit: maxMessage}
	cmd := exec.CommandContext(ctx, path)
	cmd.Env, cmd.Stdin, cmd.Stdout, cmd.Stderr = env, bytes.NewReader(stdin), stdout, stderr
	cmd.Cancel = func() error { return killTree(cmd.Process) }
	cmd.WaitDelay = pipeGrace
	// An ADD that outlived the daemon would race with the DEL of the next one. The signal is
	// sent when the starting thread ends, so no other goroutine may get the chance to end it.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: unix.SIGKILL}
	runtime.LockOSThread()
	err := cmd.Run()
	runtime.UnlockOSThread()

	succeeded := err == nil || errors.Is(err, exec.ErrWaitDelay)
	switch {
	case !succeeded && ctx.Err() != nil:
		return nil, context.Cause(ctx)
	case !succeeded:
		return nil, explain(err, stdout.kept, stderr.kept)
	case stdout.cut:
		return nil, fmt.Errorf("its answer is larger than the limit of %d bytes", maxResult)
	case commandIn(env) == "ADD" && !json.Valid(stdout.kept):
		return nil, fmt.Errorf("its answer is not JSON: %.100q", stdout.kept)
	case len(stderr.kept) > 0:
		klog.V(2).InfoS("CNI plugin wrote to standard error", "plugin", path, "text", oneLine(stderr.kept))
	}
	return stdout.kept, nil
}

// explain prefers the error that the plugin reported to the way that it ended.
func explain(exit error, stdout, stderr []byte) error {
	var reported types.Error
	if json.Unmarshal(stdout, &reported) != nil || reported.Msg == "" {
		if said := oneLine(append(stderr, stdout...)); said != "" {
			return fmt.Errorf("%w: %s", exit, said)
		}
		return exit
	}
	err := errors.New(oneLine([]byte(reported.Error())))
	if reported.Code == types.ErrTryAgainLater {
		return errkind.Unavailable.Mark(err)
	}
	return err
}

// oneLine makes a plugin's words fit for a log line and a gRPC status.
func oneLine(text []byte) string {
	return strings.Join(strings.Fields(strings.ToValidUTF8(string(text[:min(len(text), maxMessage)]), "?")), " ")
}

func commandIn(env []string) string {
	for _, variable := range env {
		if command, ok := strings.CutPrefix(variable, "CNI_COMMAND="); ok {
			return command
		}
	}
	return ""
}

// killTree kills a plugin, its process group, and its descendants that have left the group.
func killTree(plugin *os.Process) error {
	// This goes by pidfd, so it fails if the plugin is gone and its number may be another's.
	if err := plugin.Signal(unix.SIGSTOP); err != nil {
		return err
	}
	killDescendants(plugin.Pid)
	return unix.Kill(-plugin.Pid, unix.SIGKILL)
}

// killDescendants takes a stopped process, which neither forks nor reaps, so that its children
// keep their numbers.
func killDescendants(pid int) {
	lists, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", pid))
	for _, list := range lists {
		children, _ := os.ReadFile(list)
		for field := range strings.FieldsSeq(string(children)) {
			if child, err := strconv.Atoi(field); err == nil && unix.Kill(child, unix.SIGSTOP) == nil {
				killDescendants(child)
				_ = unix.Kill(child, unix.SIGKILL)
			}
		}
	}
}

// head keeps the beginning of a stream and discards the rest.
type head struct {
	kept  []byte
	limit int
	cut   bool
}

func (h *head) Write(p []byte) (int, error) {
	room := min(len(p), h.limit-len(h.kept))
	h.kept = append(h.kept, p[:room]...)
	h.cut = h.cut || room < len(p)
	return len(p), nil
}
