// Testnode runs a command as the only tenant of a throwaway node.
//
//	sudo testnode COMMAND [ARGUMENT...]
package main

import (
	"fmt"
	"os"
	"os/exec"
	"syscall"

	"github.com/cri-oci/cri-oci/internal/testnode"
)

func main() {
	if len(os.Args) < 2 {
		fmt.Fprintln(os.Stderr, "usage: testnode COMMAND [ARGUMENT...]")
		os.Exit(2)
	}
	testnode.Enter()
	path, err := exec.LookPath(os.Args[1])
	if err == nil {
		err = syscall.Exec(path, os.Args[1:], os.Environ())
	}
	fmt.Fprintln(os.Stderr, "testnode:", err)
	os.Exit(127)
}
