package oci

import (
	"reflect"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
)

func TestEverySectionOfASpecIsSavedAndLoaded(t *testing.T) {
	for _, field := range reflect.VisibleFields(reflect.TypeFor[specs.Spec]()) {
		if field.Type.Kind() != reflect.Pointer {
			continue
		}
		saved := Bundle{Dir: t.TempDir(), Spec: &specs.Spec{Version: specs.Version, Hostname: "box"}}
		reflect.ValueOf(saved.Spec).Elem().FieldByIndex(field.Index).Set(reflect.New(field.Type.Elem()))
		if err := saved.Save(); err != nil {
			t.Fatal(err)
		}
		if loaded, err := LoadBundle(saved.Dir); err != nil || !reflect.DeepEqual(loaded.Spec, saved.Spec) {
			t.Errorf("a spec with %s comes back as %+v (%v)", field.Name, loaded, err)
		}
	}
}
