package server

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
)

func TestKillsInAScopeThatIsGoneAreFoundInItsSlice(t *testing.T) {
	slice := t.TempDir()
	file := func(scope string) string { return filepath.Join(slice, scope, "memory.events") }
	set := func(scope string, kills int) {
		if err := os.MkdirAll(filepath.Join(slice, scope), 0o755); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(file(scope), fmt.Appendf(nil, "oom 9\noom_kill %d\n", kills), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	var ledger oomLedger
	endsGone := func(scope string, code int, want uint64) {
		t.Helper()
		if err := os.Remove(file(scope)); err != nil {
			t.Fatal(err)
		}
		if got := ledger.close(file(scope), code); got != want {
			t.Errorf("%s has %d kills, want %d", scope, got, want)
		}
	}
	set("", 5) // from before
	for _, scope := range []string{"hog.scope", "stopped.scope", "survivor.scope", "failed.scope", "last.scope"} {
		set(scope, 0)
		ledger.open(file(scope))
	}
	set("survivor.scope", 1)
	set("", 8)
	endsGone("hog.scope", 137, 2)
	endsGone("stopped.scope", 137, 0)
	if got := ledger.close(file("survivor.scope"), 0); got != 1 {
		t.Errorf("a scope that is still there has %d kills", got)
	}
	set("", 9)
	endsGone("failed.scope", 1, 0)
	endsGone("last.scope", 137, 0)
	if len(ledger.slices) > 0 {
		t.Errorf("the ledger keeps %v", ledger.slices)
	}
}
