package cluster

import (
	"os"
	"strings"
	"testing"

	"github.com/moby/sys/mountinfo"

	"github.com/cri-oci/cri-oci/internal/testnode"
)

func TestMain(m *testing.M) { testnode.Main(m) }

func shielded(t *testing.T, script string) string {
	t.Helper()
	var printed strings.Builder
	cmd := command("sh", "-ec", script)
	cmd.Stdout, cmd.Stderr = &printed, &printed
	if err := startShielded(cmd); err != nil {
		t.Fatal(err)
	}
	if err := cmd.Wait(); err != nil {
		t.Fatalf("%s: %v: %s", script, err, &printed)
	}
	return strings.TrimSpace(printed.String())
}

// The test only looks, so that a broken shield costs the machine nothing.
func TestShieldHidesAndLocksKernelSettings(t *testing.T) {
	for file, want := range kubeletSettings {
		if got := shielded(t, "cat "+file); got != want {
			t.Errorf("%s reads %s, not %s", file, got, want)
		}
		if kind := shielded(t, "stat -fc %T "+file); kind == "proc" {
			t.Errorf("%s is the kernel's own", file)
		}
	}
	for _, dir := range []string{"/proc/sys/vm", "/proc/sys/net", "/sys/module"} {
		if options := shielded(t, "findmnt -no VFS-OPTIONS -T "+dir); !strings.HasPrefix(options, "ro,") {
			t.Errorf("%s is mounted %s", dir, options)
		}
	}
	if mounts, err := mountinfo.GetMounts(mountinfo.PrefixFilter("/proc/sys")); err != nil || len(mounts) > 0 {
		t.Errorf("the shield has spread to the node: %d mounts, %v", len(mounts), err)
	}
}

func TestShieldPassesVolumesOnToTheNode(t *testing.T) {
	shielded(t, "mkdir /run/volume; mount -t tmpfs tmpfs /run/volume; touch /run/volume/file")
	if _, err := os.Stat("/run/volume/file"); err != nil {
		t.Error(err)
	}
}

func TestNothingStartsWithoutItsShield(t *testing.T) {
	t.Setenv("TMPDIR", "/run/missing")
	cmd := command("true")
	if err := startShielded(cmd); err == nil || cmd.Process != nil {
		t.Errorf("the command has started: %v", err)
	}
}

func TestAChangedSettingIsReported(t *testing.T) {
	before, err := machineSettings()
	if err != nil || checkUnchanged(before) != nil {
		t.Fatal(err, checkUnchanged(before))
	}
	before["/proc/sys/kernel/panic"] = "other"
	if err := checkUnchanged(before); err == nil || !strings.Contains(err.Error(), "kernel/panic") {
		t.Errorf("got %v", err)
	}
}
