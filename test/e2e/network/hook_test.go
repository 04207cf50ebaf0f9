package network

import (
	"encoding/json"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/rig"
	"github.com/cri-oci/cri-oci/test/internal/tools"
)

func hookArgs(r *rig.Rig, more ...string) []string {
	return append([]string{
		r.Daemon.Args[0], "cni-hook", "--data-dir", r.Daemon.DataDir, "--cni-conf-dir", r.Daemon.CNIConfDir, "--cni-bin-dir", tools.CNIDir(),
	}, more...)
}

// newBundle returns a bundle that serves a page, with the hook in both its places.
func newBundle(t *testing.T, r *rig.Rig, runtime string) string {
	dir := t.TempDir()
	probe, err := tools.Probe()
	r.Must(err)
	r.Must(os.Mkdir(dir+"/rootfs", 0o755))
	r.Must(exec.Command("cp", probe, dir+"/rootfs/probe").Run())
	r.Must(exec.Command(runtime, "spec", "--bundle", dir).Run())
	text, err := os.ReadFile(dir + "/config.json")
	r.Must(err)
	var spec specs.Spec
	r.Must(json.Unmarshal(text, &spec))
	spec.Process.Terminal, spec.Process.Args = false, []string{"/probe", "serve", ":8000", "bundled"}
	spec.Hooks = &specs.Hooks{
		CreateRuntime: []specs.Hook{{Path: r.Daemon.Args[0], Args: hookArgs(r, "-p", "8080:8000", "-p", "127.0.0.2:8081:8000/tcp")}},
		Poststop:      []specs.Hook{{Path: r.Daemon.Args[0], Args: hookArgs(r)}},
	}
	text, err = json.Marshal(spec)
	r.Must(err)
	r.Must(os.WriteFile(dir+"/config.json", text, 0o644))
	return dir
}

func TestTheHookGivesABundleANetworkAndTakesItBack(t *testing.T) {
	for name, locate := range map[string]func() (string, error){
		"cri-oci": tools.Binary,
		"runc":    func() (string, error) { return tools.Path("runc") },
	} {
		t.Run(name, func(t *testing.T) {
			r := rig.New(t, daemon.Options{Network: daemon.Bridge})
			runtime, err := locate()
			r.Must(err)
			run := func(args ...string) {
				t.Helper()
				output, err := os.Create(t.TempDir() + "/output") // the container would hold a pipe open
				r.Must(err)
				defer output.Close()
				cmd := exec.Command(runtime, args...)
				cmd.Stdout, cmd.Stderr = output, output
				if err := cmd.Run(); err != nil {
					said, _ := os.ReadFile(output.Name())
					t.Fatalf("%s: %v: %s", args, err, said)
				}
			}
			run("run", "--detach", "--bundle", newBundle(t, r, runtime), "web+1")
			defer run("delete", "--force", "web+1")
			r.Restart() // its garbage collection must spare the bundle
			for _, address := range []string{"10.89.0.2:8000", "127.0.0.1:8080", "127.0.0.2:8081"} {
				wantPage(t, address, "bundled")
			}
		})
	}
}

func TestTheHookRefusesWhatItCannotDoAndLeavesNothing(t *testing.T) {
	r := rig.New(t, daemon.Options{Network: daemon.Bridge})
	for _, c := range []struct {
		state, want string
		args        []string
	}{
		{state: ``, want: "does not hold a container's state"},
		{state: `{}`, want: "has no id"},
		{state: `{"id": "c", "status": "creating"}`, want: "has no pid"},
		{state: `{"id": "c", "status": "creating", "pid": 4194304}`, want: "no such file"},
		{state: `{"id": "c", "status": "creating", "pid": $SELF}`, want: "on the host's network"},
		{state: `{"id": "c", "status": "creating", "pid": $SELF}`, want: `--publish "80"`, args: []string{"-p", "80"}},
		{state: `{"id": "c", "status": "creating", "pid": $SELF}`, want: `protocol "icmp"`, args: []string{"-p", "1:1/icmp"}},
	} {
		args := slices.Concat(hookArgs(r), c.args)
		cmd := exec.Command(args[0], args[1:]...)
		cmd.Stdin = strings.NewReader(strings.ReplaceAll(c.state, "$SELF", strconv.Itoa(os.Getpid())))
		if output, err := cmd.CombinedOutput(); err == nil || !strings.Contains(string(output), c.want) {
			t.Errorf("%s %v gives %v: %s; want %s", c.state, c.args, err, output, c.want)
		}
	}
}
