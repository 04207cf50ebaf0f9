// Package critest runs the unmodified CRI validation suite of cri-tools, with
// stand-ins for its public images, and reports each spec as a subtest.
package critest

import (
	"encoding/json"
	"flag"
	"fmt"
	"math"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/cri-oci/cri-oci/internal/testnode"
	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/rig"
	"github.com/cri-oci/cri-oci/test/internal/tools"
)

const (
	portableSpecs = 127
	appArmorSpecs = 9
	// peerSkips specs skip themselves on containerd: one for a field that it does
	// not report, and two whenever it loses a race with an NRI plugin.
	peerSkips = 3
)

var (
	focus      = flag.String("focus", "", "run only the specs that match this `regexp`")
	passed     = flag.Int("passed", 0, "with -focus, require that exactly this many specs pass")
	containerd = flag.Bool("containerd", false, "run the suite on containerd, to check the stand-in images")
	procs      = flag.Int("procs", 8, "specs to run at once; most of their time goes on polling")
)

func TestMain(m *testing.M) { testnode.Main(m) }

// exclusions gives, by pattern, the specs that are not run, and why.
func exclusions() map[string]string {
	excluded := map[string]string{
		"public image with digest": "no stand-in can have the public image's digest",
	}
	if !testnode.InVM() {
		excluded["AppArmor"] = "it loads profiles into the machine's kernel, so it runs in `make test-vm`"
		excluded["SELinux"] = "it needs a disposable machine with SELinux"
	}
	return excluded
}

func wantPassed() (least, most int) {
	enabled, _ := os.ReadFile("/sys/module/apparmor/parameters/enabled") // absent without AppArmor
	switch {
	case *passed != 0:
		return *passed, *passed
	case *focus != "":
		return 1, math.MaxInt
	case *containerd:
		return portableSpecs - peerSkips, portableSpecs
	case testnode.InVM() && strings.HasPrefix(string(enabled), "Y"):
		return portableSpecs + appArmorSpecs, portableSpecs + appArmorSpecs
	}
	return portableSpecs, portableSpecs
}

func TestCritest(t *testing.T) {
	r := startRuntime(t)
	for name, image := range standIns(t) {
		r.Registry.Add(name, image)
	}
	// One spec expects that no pull ends within a millisecond.
	r.Registry.Inject(func(w http.ResponseWriter, request *http.Request, next http.Handler) {
		time.Sleep(10 * time.Millisecond)
		next.ServeHTTP(w, request)
	})

	specs, output, err := runSuite(t, r.Daemon)
	got := 0
	for _, s := range specs {
		if s.State == "passed" && s.LeafNodeType == "It" {
			got++
		}
		s.report(t)
	}
	if err != nil && !t.Failed() {
		t.Errorf("critest: %v\n%s", err, output[max(0, len(output)-8<<10):])
	}
	t.Logf("%d specs passed", got)
	if least, most := wantPassed(); got < least || got > most {
		t.Errorf("from %d to %d specs should pass", least, most)
	}
}

func startRuntime(t *testing.T) *rig.Rig {
	if *containerd {
		return rig.NewContainerd(t, daemon.ContainerdOptions{})
	}
	r := rig.New(t, daemon.Options{Network: daemon.Bridge, Config: "[runtime]\nselinux = true # where the host has it\n"})
	for _, host := range publicHosts {
		dir := filepath.Join("/etc/cri-oci/certs.d", host)
		r.Must(os.MkdirAll(dir, 0o755))
		r.Must(os.WriteFile(dir+"/hosts.toml", fmt.Appendf(nil, "server = %q\n", "http://"+r.Registry.Host), 0o644))
	}
	return r
}

func runSuite(t *testing.T, d *daemon.Daemon) (specs []spec, output []byte, err error) {
	critest, err := tools.Path("critest")
	if err != nil {
		t.Fatal(err)
	}
	dir := t.TempDir()
	args := []string{
		"-config", os.DevNull, "-runtime-endpoint", d.Endpoint, "-image-endpoint", d.Endpoint,
		"-nri-socket", "/var/run/nri/nri.sock", "-parallel", strconv.Itoa(*procs),
		"-ginkgo.json-report", "report.json", "-ginkgo.no-color", "-ginkgo.timeout", "25m", "-ginkgo.focus", *focus,
	}
	for pattern := range exclusions() {
		args = append(args, "-ginkgo.skip", pattern)
	}
	cmd := exec.Command(critest, args...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), tools.SearchPath())
	output, err = cmd.CombinedOutput()

	var suites []struct{ SpecReports []spec }
	report, readErr := os.ReadFile(filepath.Join(dir, "report.json"))
	if readErr != nil || json.Unmarshal(report, &suites) != nil || len(suites) != 1 {
		t.Fatalf("critest left no report (%v, %v):\n%s", err, readErr, output)
	}
	specs = suites[0].SpecReports
	slices.SortFunc(specs, func(a, b spec) int { return strings.Compare(a.name(), b.name()) })
	return specs, output, err
}

// A spec is an entry of Ginkgo's JSON report.
type spec struct {
	ContainerHierarchyTexts    []string
	LeafNodeType, LeafNodeText string
	State                      string
	CapturedGinkgoWriterOutput string
	Failure                    struct {
		Message  string
		Location struct {
			FileName   string
			LineNumber int
		}
	}
}

func (s spec) name() string {
	return strings.TrimPrefix(strings.Join(append(slices.Clip(s.ContainerHierarchyTexts), s.LeafNodeText), " "), "[k8s.io] ")
}

func (s spec) report(t *testing.T) {
	reason := s.Failure.Message // a spec that skips itself says why
	for pattern, why := range exclusions() {
		if strings.Contains(s.name(), pattern) && regexp.MustCompile(*focus).MatchString(s.name()) {
			reason = why
		}
	}
	filtered := s.State == "skipped" && reason == ""
	if filtered || s.State == "passed" && s.LeafNodeType != "It" {
		return
	}
	t.Run(s.name(), func(t *testing.T) {
		switch at := s.Failure.Location; s.State {
		case "passed":
		case "skipped":
			t.Skip(reason)
		default:
			t.Errorf("%s at %s:%d: %s\n%s", s.State, at.FileName, at.LineNumber, s.Failure.Message, s.CapturedGinkgoWriterOutput)
		}
	})
}
