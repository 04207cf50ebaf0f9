package bundle

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

// shellBlocks returns those blocks of a page that hold word.
func shellBlocks(t *testing.T, page, word string, count int) (blocks []string) {
	t.Helper()
	text, err := os.ReadFile("../../../" + page)
	must(t, err)
	for _, match := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(string(text), -1) {
		if strings.Contains(match[1], word) {
			blocks = append(blocks, match[1])
		}
	}
	if len(blocks) != count {
		t.Fatalf("%s has %d blocks with %q, want %d", page, len(blocks), word, count)
	}
	return blocks
}

const alreadyRoot = `sudo() { "$@"; }; `

func TestTheManualsWalkThroughMovesAContainer(t *testing.T) {
	registry := startRegistry(t, "")
	u := newUser(t)
	blocks := shellBlocks(t, "docs/bundles.md", "cri-oci", 4)
	// A detached container keeps the streams that it is given, so they are no pipes.
	typed := func(dir string, blocks ...string) string {
		script := strings.ReplaceAll(strings.Join(blocks, ""), "localhost:5000", registry)
		return "mkdir -p " + dir + "; cd " + dir + "; trap 'cat ../out' EXIT; {\n" + script + "} >../out 2>&1"
	}
	u.do(typed("first", blocks[0], blocks[1]))
	u.do(`mkdir second; cp first/cert.pem second; rm -r first`)
	u.want(typed("second", blocks[2]), "made on the first host run on the second")
	digest := u.do(`cri-oci bundle digest second/app`)
	u.want(typed("second", blocks[3]), digest+" "+digest)
}

func TestTheManualsFirstBundleRunsAShell(t *testing.T) {
	u := newUser(t)
	u.write("typed", alreadyRoot+shellBlocks(t, "docs/commands.md", "cri-oci run", 1)[0])
	u.want(`echo 'echo sum=$((40 + 2)); exit' | bash -e typed | grep -o sum=42`, "sum=42")
}

func TestTheReadmesImageBecomesABundle(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	image := r.BusyboxImage()
	image.Config.Cmd = []string{"sh"}
	block := shellBlocks(t, "README.md", "bundle pull busybox", 1)[0]
	newUserBeside(t).want(alreadyRoot+strings.Replace(block, "busybox", r.Registry.Add("busybox", image), 1), "hello")
}
