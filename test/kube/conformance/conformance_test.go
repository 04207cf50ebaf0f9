//go:build kube

// Package conformance runs the node conformance specs of Kubernetes' unmodified
// e2e.test on a cluster, but for those that it marks as slow, and
// reports each spec as a subtest.
package conformance

import (
	"encoding/json"
	"flag"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/cri-oci/cri-oci/test/internal/cluster"
	"github.com/cri-oci/cri-oci/test/internal/tools"
)

// needsDummyLinks is the one spec that is left out by name.
const needsDummyLinks = "should enable privileged commands"

var (
	runtime cluster.Runtime
	focus   = flag.String("focus", "", "run only the specs that match this `regexp`")
	procs   = flag.Int("procs", 12, "specs to run at once; most of their time goes on waiting")
)

func TestMain(m *testing.M) {
	cluster.Enter()
	flag.TextVar(&runtime, "runtime", cluster.CRIOCI, "the kubelets' `runtime`")
	m.Run()
}

func TestNodeConformance(t *testing.T) {
	c, err := cluster.Start(runtime)
	if err != nil {
		t.Fatal(err)
	}
	defer func() {
		if err := c.Close(); err != nil {
			t.Error(err)
		}
	}()
	for name, image := range standIns(t) {
		c.Registry.Add(name, image)
	}
	// Some specs run a registry of their own here.
	for _, n := range c.Nodes {
		if err := n.PullDirectlyFrom("localhost:5000"); err != nil {
			t.Fatal(err)
		}
	}
	for _, s := range runSuite(t, c) {
		s.report(t)
	}
}

func runSuite(t *testing.T, c *cluster.Cluster) []spec {
	ginkgo, err := tools.Path("ginkgo")
	if err != nil {
		t.Fatal(err)
	}
	// A copy of the suite runs in the folder that holds it, so it gets a folder of its own.
	dir := t.TempDir()
	if err := os.Symlink(tools.Dir()+"/bin/e2e.test", dir+"/e2e.test"); err != nil {
		t.Fatal(err)
	}
	cmd := exec.Command(ginkgo, "--procs="+strconv.Itoa(*procs), "--no-color", "--silence-skips", "--timeout=100m",
		"--label-filter=NodeConformance && !Slow", "--focus="+*focus, "--skip="+needsDummyLinks,
		"--json-report=report.json", "e2e.test", "--",
		"--kubeconfig="+c.KubeconfigFile(), "--provider=skeleton", "--disable-log-dump", "--dump-logs-on-failure=false")
	log, err := os.Create(c.Dir + "/e2e.log")
	if err != nil {
		t.Fatal(err)
	}
	defer log.Close()
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = dir, c.KubectlCommand().Env, log, log
	runErr := cmd.Run()

	var suites []struct{ SpecReports []spec }
	report, err := os.ReadFile(dir + "/report.json")
	if err != nil || json.Unmarshal(report, &suites) != nil || len(suites) != 1 {
		t.Fatalf("e2e.test left no report (%v, %v):\n%s", runErr, err, c.LogEnds())
	}
	if runErr != nil {
		t.Errorf("e2e.test: %v", runErr)
	}
	specs := suites[0].SpecReports
	slices.SortFunc(specs, func(a, b spec) int { return strings.Compare(a.name(), b.name()) })
	return specs
}

// A spec is an entry of Ginkgo's JSON report.
type spec struct {
	ContainerHierarchyTexts    []string
	LeafNodeType, LeafNodeText string
	State                      string
	Failure                    struct{ Message string }
}

func (s spec) name() string {
	return strings.Join(append(slices.Clip(s.ContainerHierarchyTexts), s.LeafNodeText), " ")
}

func (s spec) report(t *testing.T) {
	if *focus == "" && strings.Contains(s.name(), needsDummyLinks) {
		s.Failure.Message = "it needs the dummy link driver, which it would load into the machine's kernel"
	}
	filtered := s.State == "skipped" && s.Failure.Message == "" // a spec that skips itself says why
	if filtered || s.State == "pending" || s.State == "passed" && s.LeafNodeType != "It" {
		return
	}
	t.Run(s.name(), func(t *testing.T) {
		switch s.State {
		case "passed":
		case "skipped":
			t.Skip(s.Failure.Message)
		default:
			t.Errorf("%s: %.3000s", s.State, s.Failure.Message)
		}
	})
}
