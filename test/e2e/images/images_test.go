// Package images_test drives the image commands, and images through CRI, on the built binary.
// The store itself is tested in test/image.
package images_test

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/testnode"
	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/images"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/rig"
	"github.com/cri-oci/cri-oci/test/internal/tools"
)

func TestMain(m *testing.M) { testnode.Main(m) }

// cli runs "cri-oci image" against a rig's daemon, with a Docker configuration of its own.
type cli struct {
	*rig.Rig
	t            *testing.T
	dockerConfig string
}

func newCLI(t *testing.T, o daemon.Options) cli { return cli{rig.New(t, o), t, t.TempDir()} }

func (c cli) command(args ...string) *exec.Cmd {
	binary, err := tools.Binary()
	c.Must(err)
	cmd := exec.CommandContext(c.Context(), binary, append([]string{"image", "--endpoint", c.Daemon.Endpoint}, args...)...)
	cmd.Env = []string{"DOCKER_CONFIG=" + c.dockerConfig}
	return cmd
}

// expect checks the exit code, and that the whole output matches the pattern.
func (c cli) expect(code int, pattern, stdin string, args ...string) {
	c.t.Helper()
	cmd := c.command(args...)
	cmd.Stdin = strings.NewReader(stdin)
	out, _ := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != code || !regexp.MustCompile("^"+pattern+"$").Match(bytes.TrimSpace(out)) {
		c.t.Errorf("image %q ends with %v and prints:\n%s\nwant code %d and: %s", args, cmd.ProcessState, out, code, pattern)
	}
}

func small(content string) images.Image { return images.Shell(images.Regular("a", 0o644, content)) }

// saved returns what "docker save" would.
func saved(image images.Image, tag string) string {
	files, layers := []images.File{images.Regular("config", 0o644, string(image.ConfigBlob().Bytes))}, []string{}
	for _, l := range image.Layers {
		files, layers = append(files, images.Regular(l.Digest.Encoded(), 0o644, string(l.Bytes))), append(layers, l.Digest.Encoded())
	}
	manifest, _ := json.Marshal([]map[string]any{{"Config": "config", "RepoTags": []string{tag}, "Layers": layers}})
	return string(images.Tar(append(files, images.Regular("manifest.json", 0o644, string(manifest)))...))
}

func TestPullListAndRemove(t *testing.T) {
	c := newCLI(t, daemon.Options{Config: "[image]\npinned = ['$REGISTRY/app:2']"})
	one, two, id := c.Registry.Add("app:1", small("1")), c.Registry.Add("app:2", small("1")), small("1").ConfigBlob().Digest
	c.expect(0, `\[\]`, "", "ls", "--json")
	c.expect(0, fmt.Sprintf(`Pulled %s \(%.12s, \d.* K?i?B\)`, one, id.Encoded()), "", "pull", one)
	c.expect(0, id.String(), "", "pull", "-q", two)
	c.expect(0, fmt.Sprintf(`NAME +ID +SIZE +CREATED +PINNED\n%s +%.12s .* yes\n%s .* yes`, one, id.Encoded(), two), "", "ls")
	c.expect(0, id.String(), "", "ls", "-q")
	if got := c.Crictl("images", "-q"); got != id.String() {
		t.Errorf("crictl lists %q", got)
	}
	c.expect(1, `Removed \S+:1 .*\nRemoved \S+:2 .*\ncri-oci: image none is not on this node`, "", "rm", "none", one, two)
	c.expect(0, "", "", "ls", "-q")

	c.expect(1, `cri-oci: pull \S+/none:latest: \S+ answers 404 not found \("manifest unknown"\)`, "", "pull", c.Registry.Host+"/none")
	c.expect(1, `cri-oci: image name "App" is invalid: .*`, "", "pull", "App")
	c.expect(1, `cri-oci: the daemon \("cri-oci serve"\) cannot be reached: .*no such file or directory`, "", "ls", "--endpoint", c.dockerConfig+"/none")
	c.expect(1, `cri-oci: unknown command "push".*`, "", "push")
}

func TestCredentialsComeFromTheRequestTheCommandLineOrDocker(t *testing.T) {
	c := newCLI(t, daemon.Options{})
	ref := c.Registry.Add("app", small("1"))
	c.Registry.Inject(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if user, password, _ := r.BasicAuth(); user != "me" || password != "sec:ret " {
			w.Header().Set("WWW-Authenticate", `Basic realm="test"`)
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		next.ServeHTTP(w, r)
	})
	c.expect(1, `.*401 unauthorized`, "", "pull", ref)
	c.expect(0, `Pulled .*`, "\ufeffsec:ret \r\n", "pull", "--username", "me", "--password-stdin", ref)
	auth := base64.StdEncoding.EncodeToString([]byte("me:sec:ret "))
	c.Must(os.WriteFile(c.dockerConfig+"/config.json", fmt.Appendf(nil, `{"auths": {%q: {"auth": %q}}}`, c.Registry.Host, auth), 0o600))
	c.expect(0, `Pulled .*`, "", "pull", ref)

	_, err := c.CRI.PullImage(c.Context(), &runtimeapi.PullImageRequest{Image: &runtimeapi.ImageSpec{Image: ref}, Auth: &runtimeapi.AuthConfig{Auth: auth}})
	c.Must(err)
	if log := c.Daemon.Log(); strings.Contains(log, auth) || strings.Contains(log, "sec:ret") {
		t.Error("the daemon's log has the password")
	}
	c.Registry.Close()
	_, err = c.CRI.Pull(c.Context(), ref)
	rig.WantError(t, err, codes.Unknown, "RegistryUnavailable", "connection refused")
}

func TestAPullOnATerminalDrawsBars(t *testing.T) {
	c := newCLI(t, daemon.Options{})
	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	c.Must(err)
	defer master.Close()
	number, err := unix.IoctlGetInt(int(master.Fd()), unix.TIOCGPTN)
	c.Must(errors.Join(err, unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0)))
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	c.Must(err)

	cmd := c.command("pull", c.Registry.Add("app", small("1")))
	cmd.Stderr = terminal
	c.Must(errors.Join(cmd.Start(), terminal.Close()))
	screen, _ := io.ReadAll(master) // it ends with EIO
	c.Must(cmd.Wait())
	if bar := fmt.Sprintf(`%.12s \[=+\] \d+ B done`, small("1").Layers[0].Digest.Encoded()); !regexp.MustCompile(bar).Match(screen) {
		t.Errorf("the terminal shows %q", screen)
	}
}

func TestAnImportedImageRunsAlsoOnceItIsRemoved(t *testing.T) {
	c := newCLI(t, daemon.Options{})
	archive := saved(c.BusyboxImage().With(images.Regular("note", 0o644, "imported")), "local.test/app:1")
	c.expect(1, `cri-oci: import: it is not a complete tar file: .*`, archive[:len(archive)/2], "import", "-")
	c.expect(0, `Imported local.test/app:1 .*`, archive, "import", "-")
	path := t.TempDir() + "/app.tar"
	c.expect(1, `cri-oci: open .*no such file or directory`, "", "import", path)
	c.Must(os.WriteFile(path, []byte(archive), 0o600))
	c.expect(1, `cri-oci: image name "App" is invalid: .*`, "", "import", "--name", "App", path)
	c.expect(0, `Imported local.test/app:1 .*\nImported local.test/app:2 .*`, "", "import", "--name", "local.test/app:2", path)

	id := c.Run(c.RunPod(kubelet.PodConfig("p")), kubelet.ContainerConfig("c", "local.test/app:2", "sleep", "600"))
	c.expect(0, `(?s)Removed .*`, "", "rm", "local.test/app:1")
	c.Restart()
	if got := c.Exec(id, "cat", "/note"); got != "imported" {
		t.Errorf("the container reads %q", got)
	}
}

func TestArchivesInTheImportFolderAreThereAfterAStart(t *testing.T) {
	dir := t.TempDir()
	if err := os.WriteFile(dir+"/app.tar", []byte(saved(small("1"), "local.test/app:1")), 0o600); err != nil {
		t.Fatal(err)
	}
	c := newCLI(t, daemon.Options{Config: fmt.Sprintf("[image]\nimport_dir = %q", dir)})
	c.Allow("imports.json")
	rig.Eventually(t, func() error {
		status, err := c.CRI.ImageStatus(c.Context(), &runtimeapi.ImageStatusRequest{Image: &runtimeapi.ImageSpec{Image: "local.test/app:1"}})
		if !status.GetImage().GetPinned() {
			return fmt.Errorf("the status is %v: %w", status, err)
		}
		return nil
	})
}
