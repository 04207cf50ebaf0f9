package overlay

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/cri-oci/cri-oci/internal/inroot"
	"github.com/cri-oci/cri-oci/internal/testnode"
	"github.com/cri-oci/cri-oci/internal/treetest"
)

func TestMain(m *testing.M) { testnode.Main(m) }

// stack makes layers that each hold a file of their own, and "top" with their number.
func stack(t testing.TB, layers int) Spec {
	spec := Spec{Base: t.TempDir(), Upper: "upper", Work: "work"}
	files := map[string]string{"upper/own": "", "work/stale": ""}
	for i := range layers {
		dir := fmt.Sprintf("layers/%064d", i)
		spec.Lower, files[dir+"/top"], files[fmt.Sprint(dir, "/", i)] = append(spec.Lower, dir), fmt.Sprint(i), ""
	}
	for name, content := range files {
		path := filepath.Join(spec.Base, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil || os.WriteFile(path, []byte(content), 0o644) != nil {
			t.Fatal(path, err)
		}
	}
	return spec
}

func TestKernelsWithAndWithoutAppendedLayersGiveTheSameMount(t *testing.T) {
	for _, appends := range []bool{false, appendsLayers()} {
		for _, layers := range []int{1, 12, 128} {
			spec := stack(t, layers)
			before, _ := os.ReadFile("/proc/self/mountinfo")
			root, err := mount(spec, appends)
			if err != nil {
				t.Fatalf("%d layers: %v", layers, err)
			}
			after, _ := os.ReadFile("/proc/self/mountinfo")
			err = os.WriteFile(inroot.Path(root)+"/new", nil, 0o644)
			if tree := treetest.ReadMount(t, root); err != nil || len(tree) != layers+3 || tree["/top"].Data != "0" || string(after) != string(before) {
				t.Errorf("%d layers give %v, %v and the mounts\n%s", layers, tree.Names(), err, after)
			}
			if _, err := os.Stat(spec.Base + "/work/work/incompat/volatile"); err != nil {
				t.Errorf("the mount is not volatile: %v", err)
			}
			_ = root.Close()
		}
	}
}

func TestALabelCannotAddOptions(t *testing.T) {
	spec := stack(t, 1)
	spec.Label = `a",upperdir="b`
	if _, err := Mount(spec); err == nil || err.Error() != `SELinux label "a\",upperdir=\"b" is malformed` {
		t.Errorf("got %v", err)
	}
}
