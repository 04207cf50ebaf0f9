package cni

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/containernetworking/cni/libcni"
)

// A configuration that loads must survive being stored in a Call, or its DEL could not be paid.
func FuzzLoad(f *testing.F) {
	f.Add([]byte(`{"cniVersion":"0.3.1","name":"one","type":"ptp","ipam":{"type":"host-local"}}`))
	f.Add([]byte(`{"cniVersions":["1.0.0","1.1.0","7.0.0"],"name":"two","disableGC":"true","plugins":[{"type":"bridge"},{"type":"portmap"}]}`))
	f.Add([]byte("\xff\xfe{\x00"))
	dir := f.TempDir()
	f.Fuzz(func(t *testing.T, text []byte) {
		if err := os.WriteFile(filepath.Join(dir, "10.conflist"), text, 0o600); err != nil {
			t.Fatal(err)
		}
		config, err := Load(dir)
		if err != nil {
			if !bytes.Contains([]byte(err.Error()), []byte(dir)) {
				t.Errorf("%v does not name the file", err)
			}
			return
		}
		stored, err := libcni.NetworkConfFromBytes(config.JSON())
		if err != nil {
			t.Fatalf("%s: %v", config.JSON(), err)
		}
		if want := config.list; stored.Name != want.Name || stored.CNIVersion != want.CNIVersion ||
			stored.DisableGC != want.DisableGC || len(stored.Plugins) != len(want.Plugins) {
			t.Errorf("%s is stored as %s", text, config.JSON())
		}
	})
}
