package leak

import (
	"errors"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/cri-oci/cri-oci/internal/testnode"
	"github.com/cri-oci/cri-oci/test/internal/tools"
)

func TestMain(m *testing.M) { testnode.Main(m) }

func TestEachKindOfLeakIsSeen(t *testing.T) {
	before, err := Take(nil)
	if err != nil {
		t.Fatal(err)
	}
	script := exec.Command("sh", "-ec", `
		sleep 1000 >/dev/null 2>&1 &
		mkdir /run/leak; mount -t tmpfs tmpfs /run/leak
		cd /sys/fs/cgroup; [ ! -d pids ] || cd pids; mkdir 0123456789abcdef0123456789abcdef
		ip link add leak0 type veth peer name leak1
		ip address add 10.89.0.7/16 dev leak0
		nft 'add table leak; add chain leak c; add rule leak c ip daddr 10.89.0.7 accept'
		mkdir -p /var/lib/cni/networks/test; touch /var/lib/cni/networks/test/10.89.0.7`)
	script.Env = append(os.Environ(), tools.SearchPath())
	output, scriptErr := script.CombinedOutput()
	after, err := Take(nil)
	if err := errors.Join(scriptErr, err); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	leaks := after.Since(before)
	for _, kind := range []string{"process", "mount", "cgroup", "link", "address", "firewall", "file"} {
		if !slices.ContainsFunc(leaks, func(leak string) bool { return strings.HasPrefix(leak, kind+" ") }) {
			t.Errorf("no %s among %q", kind, leaks)
		}
	}
	if leaks := after.Since(after); leaks != nil {
		t.Errorf("a snapshot differs from itself by %q", leaks)
	}
}
