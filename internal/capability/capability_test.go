package capability

import (
	"errors"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

func TestEveryCapabilityHasItsName(t *testing.T) {
	if len(Names) != unix.CAP_LAST_CAP+1 || !slices.Equal(All.Names(), Names) {
		t.Errorf("there are %d names for the set %v", len(Names), All.Names())
	}
	for name, want := range map[string]Set{"CAP_CHOWN": 1 << unix.CAP_CHOWN, "CAP_SYS_ADMIN": 1 << unix.CAP_SYS_ADMIN, "CAP_BPF": 1 << unix.CAP_BPF, "BPF": 0} {
		if got := Named(name); got != want {
			t.Errorf("%s is %v", name, got.Names())
		}
	}
}

// The test runs again as the root of a user namespace, where the kernel has the last word.
func TestRootOfAUserNamespaceCannotRaiseLimits(t *testing.T) {
	const inside = "CAPABILITY_TEST_INSIDE"
	if os.Getenv(inside) != "" {
		raised := errors.Join(unix.Setrlimit(unix.RLIMIT_CORE, &unix.Rlimit{}), unix.Setrlimit(unix.RLIMIT_CORE, &unix.Rlimit{Max: 1}))
		if !Grantable().Has(unix.CAP_SYS_RESOURCE) || !errors.Is(raised, unix.EPERM) || CanRaiseLimits() {
			t.Errorf("it has %v, raising a limit gives %v, and CanRaiseLimits is %v", Grantable().Names(), raised, CanRaiseLimits())
		}
		return
	}
	again := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	again.Env = []string{inside + "=1"}
	again.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  unix.CLONE_NEWUSER,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}},
	}
	if output, err := again.CombinedOutput(); err != nil {
		t.Errorf("%v: %s", err, output)
	}
}
