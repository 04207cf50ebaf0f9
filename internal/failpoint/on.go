//go:build failpoints

package failpoint

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

// Pass marks a point between two side effects, and does what a test has armed it to do.
func Pass(name string) error {
	dir := os.Getenv("CRI_OCI_FAILPOINTS")
	if dir == "" {
		return nil
	}
	if log, err := os.OpenFile(filepath.Join(dir, "passed"), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600); err == nil {
		_, _ = log.WriteString(name + "\n")
		_ = log.Close()
	}
	armed := filepath.Join(dir, name)
	// Of several that pass at once, the one that removes the file takes the fault.
	action, _ := os.ReadFile(armed)
	if taken := len(action) > 0 && os.Remove(armed) == nil; !taken {
		return nil
	}
	switch strings.TrimSpace(string(action)) {
	case "kill":
		_ = syscall.Kill(os.Getpid(), syscall.SIGKILL)
		select {}
	case "hang":
		for os.Remove(armed+".release") != nil {
			time.Sleep(10 * time.Millisecond)
		}
		return nil
	default:
		return fmt.Errorf("injected fault at %s", name)
	}
}
