package images

import (
	"debug/elf"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/cri-oci/cri-oci/test/internal/tools"
)

// Passwd and Group are the account files of the busybox image.
const (
	Passwd = "root:x:0:0:root:/root:/bin/sh\nwww-data:x:33:33::/var/www:/bin/false\nnobody:x:65534:65534::/:/bin/false\n"
	Group  = "root:x:0:\nwww-data:x:33:\nnogroup:x:65534:\n"
)

// Busybox returns an image of one layer, BusyboxFiles, that runs a shell.
var Busybox = sync.OnceValues(func() (Image, error) {
	files, err := BusyboxFiles()
	return Shell(files...), err
})

// Shell returns an image of the given files that runs sh.
func Shell(files ...File) Image {
	config := v1.ImageConfig{Env: []string{"PATH=/usr/sbin:/usr/bin:/sbin:/bin"}, Cmd: []string{"sh"}}
	return Image{Config: config}.With(files...)
}

// BusyboxFiles returns a small root file system: the machine's static busybox
// with its applets in /bin, /bin/probe (see test/internal/probe), and accounts.
func BusyboxFiles() ([]File, error) {
	const path = "/bin/busybox"
	busybox, err := readStatic(path)
	if err != nil {
		return nil, fmt.Errorf("test images need the package busybox-static: %w", err)
	}
	applets, err := exec.Command(path, "--list").Output()
	if err != nil {
		return nil, fmt.Errorf("list busybox's applets: %w", err)
	}
	probePath, err := tools.Probe()
	if err != nil {
		return nil, err
	}
	probe, err := readStatic(probePath)
	if err != nil {
		return nil, err
	}
	files := []File{
		Dir("bin", 0o755), Dir("dev", 0o755), Dir("etc", 0o755), Dir("proc", 0o555), Dir("root", 0o700),
		Dir("sys", 0o555), Dir("tmp", 0o1777), Dir("var", 0o755), Dir("var/run", 0o755), Dir("var/www", 0o755),
		Regular("etc/passwd", 0o644, Passwd), Regular("etc/group", 0o644, Group),
		Regular("bin/busybox", 0o755, busybox), Regular("bin/probe", 0o755, probe),
	}
	for applet := range strings.FieldsSeq(string(applets)) {
		if applet != "busybox" {
			files = append(files, Link("bin/"+applet, "bin/busybox"))
		}
	}
	return files, nil
}

func readStatic(path string) (string, error) {
	program, err := elf.Open(path)
	if err != nil {
		return "", err
	}
	defer program.Close()
	if program.Section(".interp") != nil {
		return "", fmt.Errorf("%s is linked dynamically", path)
	}
	data, err := os.ReadFile(path)
	return string(data), err
}
