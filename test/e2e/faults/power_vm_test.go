//go:build vm

package faults

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/cri-oci/cri-oci/test/internal/daemon"
)

// powerDisk is the one disk of the machine "power" that lasts from its first boot to its second.
const powerDisk = "/dev/vdc"

// This test runs twice; see test/vm/run. The first time it works until the host cuts the power.
// The host passes on what had been acknowledged by then in the second boot's kernel arguments.
func TestMachineThatLosesPowerKeepsImagesWholeAndPodsRemovable(t *testing.T) {
	if serial, _ := os.ReadFile("/sys/block/vdc/serial"); string(serial) != "power" {
		t.Skip(`this is not the machine "power"`)
	}
	n := bareNode(t, daemon.Options{})
	n.Must(n.Daemon.Stop())
	n.Must(syscall.Mount(powerDisk, n.Daemon.DataDir, "ext4", 0, ""))
	n.Must(os.Chmod(n.Daemon.DataDir, 0o700))
	n.Allow("^mount " + n.Daemon.DataDir + " ")
	n.Allow(`^file .*\.torn$`)
	n.Restart()

	arguments, err := os.ReadFile("/proc/cmdline")
	n.Must(err)
	if _, pulled, afterCut := strings.Cut(strings.TrimSpace(string(arguments)), " pulled="); afterCut {
		t.Logf("the cut left %d pods", len(n.pods(nil)))
		n.wantWholeAfterCut(strings.Split(pulled, ","))
		return
	}
	n.workUntilCut(0, func(pulled []string) {
		fmt.Printf("cut the power: pulled=%s\n", strings.Join(pulled, ","))
		<-n.Context().Done()
		t.Error("the power is still on")
	})
}
