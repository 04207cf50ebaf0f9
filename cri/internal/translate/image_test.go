package translate

import (
	"strings"
	"testing"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/image"
)

func TestTheAuthFieldIsUserAndPassword(t *testing.T) {
	for _, auth := range []string{"bWU6YTpiYw==", "bWU6YTpiYw", "bWU6YTpiYw==\n"} {
		got, err := Credentials(&runtimeapi.AuthConfig{Auth: auth})
		if want := (image.Credentials{Username: "me", Password: "a:bc"}); err != nil || got != want {
			t.Errorf("%q gives %+v, %v", auth, got, err)
		}
	}
	for _, auth := range []string{"c2VjcmV0", "secret!"} {
		if _, err := Credentials(&runtimeapi.AuthConfig{Auth: auth}); err == nil || strings.Contains(err.Error(), "secret") {
			t.Errorf("%q gives error %v", auth, err)
		}
	}
}
