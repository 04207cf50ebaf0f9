package registry

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/imageref"
)

// startTokenRegistry returns a registry whose tokens last for one request, and whose connections
// break, so that each download has to renew its token.
func startTokenRegistry(t *testing.T) *server {
	var valid atomic.Int32
	tokens := start(t, func(w http.ResponseWriter, r *http.Request) {
		user, password, _ := r.BasicAuth()
		refreshes := r.PostFormValue("grant_type") == "refresh_token" && r.PostFormValue("refresh_token") == "identity"
		switch {
		case r.FormValue("service") != "test" || r.URL.Query().Get("tenant") != "1":
			w.WriteHeader(http.StatusInternalServerError)
		case refreshes:
			_ = json.NewEncoder(w).Encode(map[string]string{"access_token": fmt.Sprint(valid.Load())})
		case user == "me" && password == "se:cret", r.FormValue("scope") == "repository:public:pull":
			_ = json.NewEncoder(w).Encode(map[string]string{"token": fmt.Sprint(valid.Load())})
		default:
			http.Error(w, `{"error_description": "bad grant"}`, http.StatusBadRequest)
		}
	})
	return start(t, func(w http.ResponseWriter, r *http.Request) {
		if got := r.Header.Get("Authorization"); got != fmt.Sprint("Bearer ", valid.Load()) && got != "Bearer lasting" {
			w.Header().Set("WWW-Authenticate", fmt.Sprintf(`Basic realm="no", Bearer realm="%s/?tenant=1",service=test`, tokens.URL))
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		valid.Add(1)
		serveContent(&faulty{w, 50_000, func() {}}, r)
	})
}

func TestTokensAreFetchedAndRenewedInMidDownload(t *testing.T) {
	s := startTokenRegistry(t)
	must(t, fetch(t.Context(), open(t, s.host+"/public", Options{}), blob))
	for _, c := range []Credentials{{Username: "me", Password: "se:cret"}, {IdentityToken: "identity"}, {Password: "identity"}, {RegistryToken: "lasting"}} {
		must(t, fetch(t.Context(), open(t, s.host+"/private", Options{Credentials: c}), blob))
	}
	for _, c := range []Credentials{{}, {Username: "me", Password: "wrong"}, {IdentityToken: "wrong"}, {Username: "me", Password: "se:cret", Server: "other.test"}} {
		wantError(t, fetch(t.Context(), open(t, s.host+"/private", Options{Credentials: c}), blob), errkind.Unauthorized, "bad grant")
	}
	wantError(t, fetch(t.Context(), open(t, s.host+"/private", Options{Credentials: Credentials{RegistryToken: "old"}}), blob), errkind.Unauthorized, "401")
}

func TestCredentialsOfATLSRegistryNeverTravelInTheClear(t *testing.T) {
	e := &endpoint{host: host{url: &url.URL{Scheme: "https", Host: "registry.test"}}}
	e.auth.credentials = Credentials{Username: "me", Password: "secret"}
	_, err := e.auth.tokenRequest(e, map[string]string{"realm": "http://tokens.test"}, false)
	wantError(t, err, errkind.Unauthorized, "without TLS")
}

func TestDockerHubHasSeveralAddresses(t *testing.T) {
	for _, server := range []string{"", "docker.io", "https://index.docker.io/v1/"} {
		c, ref := Credentials{Server: server}, imageref.Ref{Host: imageref.DockerHub}
		if !c.areFor(dockerHubAPI, ref) || c.areFor("docker.io.test", ref) {
			t.Errorf("credentials for %q go to the wrong hosts", server)
		}
	}
}

func roundTripChallenge(t *testing.T, realm, scope string) {
	quote := strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace
	got := parseChallenges([]string{`Negotiate, BEARER Realm = "` + quote(realm) + `" ,scope="` + quote(scope) + `", error=none`, "Basic"})
	want := map[string]map[string]string{"negotiate": {}, "basic": {}, "bearer": {"realm": realm, "scope": scope, "error": "none"}}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
	parseChallenges([]string{realm})
}

func TestAnyQuotedValueSurvivesAChallenge(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	text := func() (s string) {
		for range r.IntN(10) {
			s += string(`a ,="\:`[r.IntN(7)])
		}
		return s
	}
	for range 2000 {
		roundTripChallenge(t, text(), text())
	}
}

func FuzzChallenge(f *testing.F) {
	f.Add(`Bearer realm="x`, "repository:a:pull,push")
	f.Fuzz(roundTripChallenge)
}

func TestDockerCredentials(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("DOCKER_CONFIG", dir)
	t.Setenv("PATH", dir)
	helper := `#!/bin/sh
read -r host; [ "$host" = helped.test ] && echo '{"Username":"<token>","Secret":"refresh"}' && exit
echo credentials not found in native keychain; exit 1`
	must(t, os.WriteFile(filepath.Join(dir, "docker-credential-test"), []byte(helper), 0o700))
	must(t, os.WriteFile(filepath.Join(dir, "config.json"), []byte("\ufeff"+`{
		"auths": {"https://index.docker.io/v1/": {"auth": "bWU6YTpi"}, "bad.test": {"auth": "?"}},
		"credHelpers": {"helped.test": "test", "empty.test": "test"}}`), 0o600))
	for registry, want := range map[string]Credentials{
		"docker.io": {Username: "me", Password: "a:b"}, "helped.test": {IdentityToken: "refresh"}, "empty.test": {}, "other.test": {},
	} {
		if got, err := DockerCredentials(t.Context(), registry); err != nil || got != want {
			t.Errorf("%s has %+v and %v, want %+v", registry, got, err, want)
		}
	}
	_, err := DockerCredentials(t.Context(), "bad.test")
	wantError(t, err, errkind.Invalid, "base64")
}
