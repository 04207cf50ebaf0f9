package record

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

type note struct{ Text string }

func accept(string, *note) error { return nil }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func names(t *testing.T, dir string) (names []string) {
	entries, err := os.ReadDir(dir)
	must(t, err)
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names
}

func TestSavedValueIsLoadedAndEarlierReadersKeepTheirs(t *testing.T) {
	folder := In[note](filepath.Join(t.TempDir(), "new"))
	cell := folder.Cell("a", &note{"first"})
	earlier := cell.Get()
	must(t, cell.Save(func(n *note) { n.Text = "saved" }))
	cell.Set(func(n *note) { n.Text = "in memory" })
	must(t, folder.Flush())
	loaded, err := folder.Load(accept)
	must(t, err)
	if got := []string{earlier.Text, loaded.Records["a"].Text, cell.Get().Text}; !slices.Equal(got, []string{"first", "saved", "in memory"}) {
		t.Errorf("the earlier reader, the disk and memory have %q", got)
	}
}

func TestRemovedRecordIsNotBroughtBack(t *testing.T) {
	dir := t.TempDir()
	cell := In[note](dir).Cell("a", &note{})
	must(t, errors.Join(cell.Save(func(*note) {}), cell.Remove(), cell.Remove(), cell.Save(func(*note) {})))
	if left := names(t, dir); left != nil {
		t.Errorf("the folder holds %v", left)
	}
}

func TestValueChangesEvenIfItCannotBeWritten(t *testing.T) {
	cell := In[note](os.DevNull).Cell("a", &note{})
	if err := cell.Save(func(n *note) { n.Text = "true" }); err == nil || cell.Get().Text != "true" {
		t.Errorf("the value is %q, %v", cell.Get().Text, err)
	}
}

func TestEveryCutOfARecordIsTornAndHidesNoOther(t *testing.T) {
	const whole = `{"version":1,"record":{"Text":"kept"}}`
	torn := []string{strings.Repeat("\x00", len(whole)), "{}", "null", `{"version":1}`, `{"version":1,"record":{"Text":"refused"}}`}
	for length := range len(whole) {
		torn = append(torn, whole[:length])
	}
	for _, content := range torn {
		dir := t.TempDir()
		for name, text := range map[string]string{"good.json": whole, "bad.json": content, "cut.json.tmp": ""} {
			must(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
		}
		folder, before := In[note](dir), names(t, dir)
		loaded, err := folder.Load(func(_ string, n *note) error {
			if n.Text == "refused" {
				return errors.New("refused")
			}
			return nil
		})
		if err != nil || len(loaded.Records) != 1 || loaded.Torn["bad"] == nil || !slices.Equal(names(t, dir), before) {
			t.Fatalf("with %q, loading gives %+v, %v and leaves %v", content, loaded, err, names(t, dir))
		}
		must(t, folder.Tidy(loaded))
		if left := names(t, dir); !slices.Equal(left, []string{"bad.torn", "good.json"}) {
			t.Fatalf("with %q, tidying leaves %v", content, left)
		}
	}
}

func TestNewerRecordIsRefusedByNameWhateverItsShape(t *testing.T) {
	dir := t.TempDir()
	must(t, os.WriteFile(dir+"/a.json", []byte(`{"record":{"Text":[1]},"version":2}`), 0o600))
	if _, err := In[note](dir).Load(accept); !errors.Is(err, errkind.Unsupported) || !strings.Contains(err.Error(), "a.json: the record has format 2") {
		t.Errorf("loading gives %v", err)
	}
}
