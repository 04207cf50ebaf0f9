// Package validation_test runs the validation programs of the Open Container
// Initiative's runtime-tools. Some are stale, and some need what a machine may
// lack, so the bar is runc: what it passes on this machine, cri-oci must pass.
package validation_test

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cri-oci/cri-oci/internal/testnode"
	"github.com/cri-oci/cri-oci/test/internal/tools"
)

func TestMain(m *testing.M) { testnode.Main(m) }

const programCount = 58

// required must pass on every machine, so a broken runc excuses nothing.
var required = strings.Fields(`
	config_updates_without_affect create default hostname kill kill_no_effect killsig
	linux_masked_paths linux_ns_itype linux_ns_nopath linux_ns_path linux_ns_path_type
	linux_readonly_paths linux_rootfs_propagation linux_sysctl linux_uid_mappings
	poststop prestart_fail process process_oom_score_adj process_rlimits_fail process_user
	root_readonly_true state`)

// failed matches a failed assertion. The programs for hooks make none: they
// report an error beside a plan of no tests.
var failed = regexp.MustCompile(`(?m)^not ok|(?s)\ATAP version 13\n(?:[^o][^\n]*\n)*    "error": .*^1\.\.0$`)

func run(t *testing.T, program, runtime string) (passed bool, output string) {
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, program)
	cmd.Dir, cmd.Env, cmd.WaitDelay = filepath.Dir(program), append(os.Environ(), "RUNTIME="+runtime), time.Second
	out, err := cmd.CombinedOutput()
	return err == nil && !failed.Match(out), passedLines.ReplaceAllString(string(out), "")
}

var passedLines = regexp.MustCompile(`(?m)^ok .*\n`)

func TestPassesWhatRuncPasses(t *testing.T) {
	binary, err := tools.Binary()
	if err != nil {
		t.Fatal(err)
	}
	runc, err := tools.Path("runc")
	if err != nil {
		t.Fatal(err)
	}
	programs, _ := filepath.Glob(filepath.Join(tools.Dir(), "runtime-tools", "*")) // The pattern is well formed.
	programs = slices.DeleteFunc(programs, func(path string) bool {
		return filepath.Base(path) == "runtimetest" || strings.HasSuffix(path, ".tar.gz")
	})
	if len(programs) != programCount {
		t.Fatalf("found %d validation programs, want %d; run `make tools`", len(programs), programCount)
	}

	// The programs mostly sleep, so many run at once, but for those that share a cgroup.
	var all sync.WaitGroup
	var cgroup sync.Mutex
	turns := make(chan struct{}, 4)
	for _, program := range programs {
		name := filepath.Base(program)
		all.Go(func() {
			if strings.Contains(name, "cgroups") || strings.HasSuffix(name, "_resources") {
				cgroup.Lock()
				defer cgroup.Unlock()
			}
			turns <- struct{}{}
			defer func() { <-turns }()
			t.Run(name, func(t *testing.T) {
				passed, output := run(t, program, binary)
				if passed {
					return
				}
				if !slices.Contains(required, name) {
					if passed, _ := run(t, program, runc); !passed {
						t.Skipf("runc fails it too:\n%.1500s", output)
					}
				}
				t.Errorf("runc passes it:\n%.6000s", output)
			})
		})
	}
	all.Wait()
}
