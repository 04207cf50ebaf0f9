// Package rig is where a black-box test starts. It gives the test a running
// cri-oci and a registry, and steps that fail the test when they fail:
//
//	func TestMain(m *testing.M) { testnode.Main(m) }
//
//	func TestEcho(t *testing.T) {
//		r := rig.New(t, daemon.Options{})
//		pod := r.RunPod(kubelet.PodConfig("web"))
//		id := r.Run(pod, kubelet.ContainerConfig("app", r.Busybox(), "echo", "hello"))
//		r.WaitLog(id, "hello")
//	}
//
// When the test ends, the rig removes all pods and images and fails the test if
// anything has leaked. That check sees the whole node, so tests that have a rig
// do not run in parallel.
package rig

import (
	"context"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/leak"
	"github.com/cri-oci/cri-oci/test/internal/registry"
)

// A Rig is one test's runtime.
type Rig struct {
	CRI      *kubelet.Client
	Daemon   *daemon.Daemon
	Registry *registry.Registry

	t        testing.TB
	busybox  string
	baseline leak.Snapshot
	allowed  []*regexp.Regexp
}

// New starts cri-oci and a registry. In o.Config, $REGISTRY stands for the
// registry's address and port.
func New(t testing.TB, o daemon.Options) *Rig {
	t.Helper()
	r := &Rig{t: t, Registry: registry.Start()}
	t.Cleanup(r.Registry.Close)
	o.Config = strings.ReplaceAll(o.Config, "$REGISTRY", r.Registry.Host)
	d, err := daemon.New(o)
	r.start(d, err)
	r.baseline, err = leak.Take(d)
	r.Must(err)
	t.Cleanup(r.checkLeaks)
	return r
}

// NewContainerd starts the peer, with the rig's registry in place of all others.
// What containerd leaves behind is not checked.
func NewContainerd(t testing.TB, o daemon.ContainerdOptions) *Rig {
	t.Helper()
	r := &Rig{t: t, Registry: registry.Start()}
	t.Cleanup(r.Registry.Close)
	o.Registry = r.Registry
	r.start(daemon.NewContainerd(o))
	t.Cleanup(r.empty)
	return r
}

func (r *Rig) start(d *daemon.Daemon, err error) {
	r.t.Helper()
	r.Must(err)
	r.Daemon, r.CRI = d, d.Client
	r.t.Cleanup(func() {
		log := d.Log()
		if crash := crashReport.FindString(log); crash != "" {
			r.t.Errorf("the daemon's log has %q", crash)
		}
		if r.t.Failed() {
			r.t.Logf("the end of the daemon's log:\n%s", log[max(0, len(log)-8<<10):])
		}
		if err := errors.Join(d.Close(), daemon.ResetNetwork(), os.RemoveAll("/var/log/pods")); err != nil {
			r.t.Error(err)
		}
	})
	r.Must(d.Start())
}

var crashReport = regexp.MustCompile(`goroutine \d+ \[running\]|WARNING: DATA RACE`)

// Must ends the test if err is not nil.
func (r *Rig) Must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

// Context returns a context for one request.
func (r *Rig) Context() context.Context {
	// Not the test's own, which ends before its clean-ups run.
	ctx, cancel := context.WithTimeout(context.Background(), patience())
	r.t.Cleanup(cancel)
	return ctx
}

// Restart kills the daemon with SIGKILL, if it runs, and starts another.
func (r *Rig) Restart() {
	r.t.Helper()
	r.Daemon.Kill()
	r.Must(r.Daemon.Start())
}

// Allow excuses from the leak check what the test leaves on purpose. The pattern
// is matched against lines of a leak.Snapshot.
func (r *Rig) Allow(pattern string) { r.allowed = append(r.allowed, regexp.MustCompile(pattern)) }

// Snapshot records what exists now, for WaitBackTo.
func (r *Rig) Snapshot() leak.Snapshot {
	r.t.Helper()
	s, err := leak.Take(r.Daemon)
	r.Must(err)
	return s
}

// WaitBackTo waits until the node has nothing that the snapshot lacks.
func (r *Rig) WaitBackTo(before leak.Snapshot) {
	r.t.Helper()
	eventually(r.t, patience()/4, func() error {
		now, err := leak.Take(r.Daemon)
		leaks := slices.DeleteFunc(now.Since(before), func(thing string) bool {
			return slices.ContainsFunc(r.allowed, func(p *regexp.Regexp) bool { return p.MatchString(thing) })
		})
		if len(leaks) > 0 {
			return fmt.Errorf("%d things leaked:\n%s", len(leaks), strings.Join(leaks[:min(len(leaks), 40)], "\n"))
		}
		return err
	})
}

func (r *Rig) empty() {
	r.t.Helper()
	if !r.Daemon.Running() {
		r.Must(r.Daemon.Start())
	}
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Minute)
	defer cancel()
	r.Must(r.CRI.RemovePods(ctx))
	r.Must(r.CRI.RemoveImages(ctx))
}

func (r *Rig) checkLeaks() {
	r.t.Helper()
	r.empty()
	r.WaitBackTo(r.baseline)
}
