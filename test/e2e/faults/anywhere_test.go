package faults

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/testnode"
	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/rig"
	"github.com/cri-oci/cri-oci/test/internal/tools"
)

// A plot is a story on one kind of node.
type plot struct {
	name    string
	network daemon.Network
	steps   func(*story) []step
	points  *regexp.Regexp // those at which it differs from the first plot
}

var plots = []plot{
	{"builtin", daemon.Builtin, (*story).lifeOfAPod, regexp.MustCompile(``)},
	{"image", daemon.Builtin, (*story).lifeOfAnImage, regexp.MustCompile(`^(pull|image|root)\.|^container\.create\.(volumes|hooks)`)},
	{"cni", daemon.Bridge, (*story).lifeOfAPod, regexp.MustCompile(`^(network|cni)\.|^pod\.(run\.(intent|network|sysctls|publish)|stop\.(network|record|folder))`)},
}

func (p plot) stage(t *testing.T) *node {
	return newNode(t, daemon.Options{Network: p.network, Failpoints: true})
}

// begin starts the story in the background.
func (p plot) begin(n *node) (s *story, result func() error) {
	s = &story{node: n, busybox: n.Busybox(), promises: map[string]func() error{}}
	steps := p.steps(s)
	return s, inBackground(func() error { return s.tell(steps) })
}

// rehearse tells the story with no fault, and returns the points that it passes, in order.
func (p plot) rehearse(n *node) (points []string) {
	passed := filepath.Join(n.Daemon.FailpointDir(), "passed")
	before := n.Snapshot()
	n.Must(os.Remove(passed))
	_, result := p.begin(n)
	n.Must(result())
	n.WaitBackTo(before)
	text, err := os.ReadFile(passed)
	n.Must(err)
	for point := range strings.FieldsSeq(string(text)) {
		if p.points.MatchString(point) && !slices.Contains(points, point) {
			points = append(points, point)
		}
	}
	return points
}

// atEveryPoint tells each story once for each point that it passes, with that point armed.
// meanwhile runs once the fault has struck. Afterwards nothing may be left, and nobody harmed.
func atEveryPoint(t *testing.T, action string, meanwhile func(n *node, armed string)) {
	for _, p := range plots {
		t.Run(p.name, func(t *testing.T) {
			n := p.stage(t)
			before, point := n.Snapshot(), "none"
			defer func() {
				if t.Failed() {
					t.Logf("the fault was %q at %s", action, point)
				}
			}()
			for _, point = range p.rehearse(n) {
				armed := filepath.Join(n.Daemon.FailpointDir(), point)
				n.Must(os.WriteFile(armed, []byte(action), 0o644))
				first := n.Daemon.PID()
				s, result := p.begin(n)
				rig.Eventually(t, func() error {
					if _, err := os.Stat(armed); err == nil {
						return errors.New("the point is not reached")
					}
					return nil
				})
				meanwhile(n, armed)
				n.Must(result())
				if action == "kill" && n.Daemon.PID() == first { // in work that follows the last reply
					if !s.awaitDeath() {
						t.Fatal("the daemon was not killed")
					}
					n.Restart()
				}
				n.WaitBackTo(before)
				if n.wantBystanderWell(); t.Failed() {
					return
				}
			}
		})
	}
}

func TestDaemonKilledAtAnyPointLosesNothing(t *testing.T) {
	atEveryPoint(t, "kill", func(*node, string) {})
}

func TestFailureAtAnyPointIsUndoneAndCanBeRetried(t *testing.T) {
	atEveryPoint(t, "fail", func(*node, string) {})
}

func TestHangAtAnyPointDelaysOnlyItsOwnPod(t *testing.T) {
	atEveryPoint(t, "hang", func(n *node, armed string) {
		defer func() { n.Must(os.WriteFile(armed+".release", nil, 0o644)) }()
		n.wantBusinessAsUsual()
	})
}

func TestKeeperKilledAtAnyPointFailsNoRequest(t *testing.T) {
	atEveryPoint(t, "hang", func(n *node, armed string) {
		n.Must(errors.Join(n.Daemon.KillKeeper(), os.WriteFile(armed+".release", nil, 0o644)))
	})
}

// pointInSource matches a point that is named in a call, or at the start of a row in a table of steps.
var pointInSource = regexp.MustCompile(`(?:failpoint\.Pass\(|\t\{)"((?:[a-z-]+\.)+[a-z-]+)"(?:\)|, (?:func\(|[a-z]\.))`)

func TestStoriesPassEveryPointInTheSource(t *testing.T) {
	var passed []string
	for _, p := range plots {
		t.Run(p.name, func(t *testing.T) { passed = append(passed, p.rehearse(p.stage(t))...) })
	}
	named := 0
	err := filepath.WalkDir("../../..", func(path string, _ fs.DirEntry, err error) error {
		if err != nil || filepath.Ext(path) != ".go" || strings.HasSuffix(path, "_test.go") {
			return err
		}
		source, err := os.ReadFile(path)
		for _, match := range pointInSource.FindAllSubmatch(source, -1) {
			if named++; !slices.Contains(passed, string(match[1])) {
				t.Errorf("no story passes the point %s of %s", match[1], path)
			}
		}
		return err
	})
	if err != nil || named == 0 {
		t.Errorf("found %d points: %v", named, err)
	}
	slices.Sort(passed)
	t.Log(len(slices.Compact(passed)), "points")
}

func TestReleaseBinaryHasNoPoints(t *testing.T) {
	for want, locate := range map[bool]func() (string, error){false: tools.Binary, true: tools.FailpointBinary} {
		path, err := locate()
		if err != nil {
			t.Fatal(err)
		}
		program, err := os.ReadFile(path)
		if has := bytes.Contains(program, []byte("CRI_OCI_FAILPOINTS")); err != nil || has != want {
			t.Errorf("%s has points: %v, %v", path, has, err)
		}
	}
}

func TestARetriedPodWaitsForTheHostPortOfItsFirstAttempt(t *testing.T) {
	n := bareNode(t, daemon.Options{Failpoints: true})
	arm := func(point, action string) {
		n.Must(os.WriteFile(filepath.Join(n.Daemon.FailpointDir(), point), []byte(action), 0o644))
	}
	config := kubelet.PodConfig("web")
	config.PortMappings = []*runtimeapi.PortMapping{{HostPort: 8080, ContainerPort: 80}}
	run := func() error {
		_, err := n.CRI.RunPod(n.Context(), config)
		return err
	}
	arm("pod.run.plugins", "kill")
	if run() == nil {
		t.Fatal("the daemon was not killed")
	}
	// The next daemon's removal of the first attempt fails, and is not due again for a second.
	arm("pod.stop.network", "fail")
	n.Restart()
	n.awaitDaemonLog("A clean-up is still owed")
	n.Must(run())
}

func TestStartThatWasNotRecordedStillHasATime(t *testing.T) {
	n := bareNode(t, daemon.Options{Failpoints: true})
	pod := n.RunPod(kubelet.PodConfig("job"))
	job, unstarted := n.Create(pod, n.script("job", "exit 3")), n.Create(pod, n.script("unstarted", "true"))
	processes := len(testnode.Processes())
	n.Must(os.WriteFile(filepath.Join(n.Daemon.FailpointDir(), "container.start.record"), []byte("kill"), 0o644))
	if n.CRI.Start(n.Context(), job) == nil {
		t.Fatal("the daemon was not killed")
	}
	rig.Eventually(t, func() error {
		if len(testnode.Processes()) > processes-2 {
			return errors.New("the daemon or the job is still there")
		}
		return nil
	})
	n.Restart()
	if got := n.WaitExit(job); got.ExitCode != 3 || got.StartedAt < got.CreatedAt || got.StartedAt > got.FinishedAt {
		t.Errorf("the job's status is %v", got)
	}
	n.Stop(unstarted, 0)
	if got := n.WaitExit(unstarted); got.StartedAt != 0 {
		t.Errorf("a container that never ran has the status %v", got)
	}
}
