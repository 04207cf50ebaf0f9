package translate

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"github.com/opencontainers/go-digest"
	"github.com/opencontainers/image-spec/specs-go/v1"
	"github.com/opencontainers/runtime-spec/specs-go"
	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/image"
	"github.com/cri-oci/cri-oci/internal/accounts"
	"github.com/cri-oci/cri-oci/internal/capability"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/sandbox"
)

// fixture translates for a cgroup v2 host with every privilege, unless a test changes its fields.
type fixture struct {
	testing.TB
	host     *Host
	settings Settings
	image    v1.ImageConfig
	accounts *image.Accounts
	pod      string // the pod's configuration, in protobuf's text form
	dir      string // stands for $DIR in requests
}

func newFixture(t testing.TB) *fixture {
	limits, err := probeRlimits(true)
	if err != nil {
		t.Fatal(err)
	}
	dir := t.TempDir()
	return &fixture{
		TB: t, dir: dir, accounts: readAccounts(t),
		host: &Host{
			cgroups:      Cgroups{Unified: true, Hugetlb: true, Swap: true},
			capabilities: capability.All, minOOMScoreAdj: minOOMScoreAdj, rlimits: limits, initialUserNamespace: true,
		},
		settings: Settings{CDISpecDirs: []string{dir}},
		image:    v1.ImageConfig{Cmd: []string{"sh"}},
		pod:      `hostname: "web" log_directory: "/logs"`,
	}
}

func (f *fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f *fixture) write(name, text string) {
	f.must(os.WriteFile(filepath.Join(f.dir, name), []byte(text), 0o600))
}

// parse merges each text into message.
func parse[M proto.Message](f *fixture, message M, texts ...string) M {
	f.Helper()
	for _, text := range texts {
		part := message.ProtoReflect().New().Interface()
		f.must(prototext.Unmarshal([]byte(strings.ReplaceAll(text, "$DIR", f.dir)), part))
		proto.Merge(message, part)
	}
	return message
}

func (f *fixture) translator() *Translator {
	f.Helper()
	translator, err := New(f.host, f.settings)
	f.must(err)
	return translator
}

func (f *fixture) tryPod(config string) (sandbox.PodConfig, error) {
	f.Helper()
	return f.translator().Pod(&runtimeapi.RunPodSandboxRequest{
		Config: parse(f, &runtimeapi.PodSandboxConfig{}, `metadata {name: "web" namespace: "shop" uid: "u1"}`, config),
	})
}

func (f *fixture) runPod() *sandbox.Pod {
	f.Helper()
	config, err := f.tryPod(f.pod)
	f.must(err)
	return &sandbox.Pod{ID: "p1", PodConfig: config}
}

func (f *fixture) request(config string) *runtimeapi.ContainerConfig {
	f.Helper()
	return parse(f, &runtimeapi.ContainerConfig{}, `metadata {name: "app"} image {image: "app"}`, config)
}

func call(config *runtimeapi.ContainerConfig) *runtimeapi.CreateContainerRequest {
	return &runtimeapi.CreateContainerRequest{Config: config}
}

func (f *fixture) try(config string) (sandbox.ContainerConfig, *specs.Spec, error) {
	f.Helper()
	return f.translator().Container(f.runPod(), call(f.request(config)), f)
}

func (f *fixture) spec(config string) *specs.Spec {
	f.Helper()
	_, spec, err := f.try(config)
	f.must(err)
	return spec
}

func (f *fixture) Resolve(ref string) (*image.Image, error) {
	if ref == "missing" {
		return nil, errkind.NotFound.Errorf("image missing does not exist")
	}
	return &image.Image{
		ID:      digest.FromString(ref),
		Tags:    []string{"a.example/app:1", "b.example/app:1", "b.example/app:2"},
		Digests: []string{"a.example/app@sha256:aa", "b.example/app@sha256:bb"},
		Spec:    v1.Image{Config: f.image},
	}, nil
}

func (f *fixture) Accounts(*image.Image) (*image.Accounts, error) { return f.accounts, nil }

func readAccounts(t testing.TB) *image.Accounts {
	dir := t.TempDir()
	written := os.CopyFS(dir, fstest.MapFS{
		"etc/passwd": {Data: []byte("root:x:0:0::/root:\nwww:x:33:33::/var/www:\n")},
		"etc/group":  {Data: []byte("staff:x:50:www\n")},
	})
	root, err := os.Open(dir)
	if err := errors.Join(written, err); err != nil {
		t.Fatal(err)
	}
	defer root.Close()
	found, err := accounts.Read(root)
	if err != nil {
		t.Fatal(err)
	}
	return found
}

// security wraps fields of a pod's or container's security context.
func security(fields string) string { return `linux {security_context {` + fields + `}}` }

const userNamespacePod = `namespace_options {userns_options {
	uids {host_id: 65536 length: 1000} gids {host_id: 131072 length: 1000}}}`

func same[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got, cmpopts.EquateEmpty()); diff != "" {
		t.Errorf("%s differs (-want +got):\n%s", what, diff)
	}
}

func refused(t testing.TB, err error, kind errkind.Kind, words string) {
	t.Helper()
	if !errors.Is(err, kind) || !strings.Contains(err.Error(), words) {
		t.Errorf("got error %v; want one of kind %q that says %q", err, kind, words)
	}
}
