package cluster

import (
	"fmt"
	"os"
	"os/exec"

	"github.com/cri-oci/cri-oci/test/internal/tools"
)

// command prepares a pinned tool or one of the system's. Its environment has no
// proxy and no kubeconfig of the user's.
func command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command("env", append([]string{program}, args...)...) // env searches the new PATH
	cmd.Env = []string{tools.SearchPath(), "HOME=" + os.TempDir(), "TMPDIR=" + os.TempDir()}
	return cmd
}

// shell runs a script up to its first failure, and returns its output.
func shell(script string, env ...string) (string, error) {
	cmd := command("sh", "-ec", script)
	cmd.Env = append(cmd.Env, env...)
	return output(cmd)
}

// output returns what a command prints. An error quotes its standard error.
func output(cmd *exec.Cmd) (string, error) {
	printed, err := cmd.Output()
	if exit, ok := err.(*exec.ExitError); ok { //nolint:errorlint // Output does not wrap it
		err = fmt.Errorf("%q: %w: %s", cmd.Args[1:], err, exit.Stderr)
	}
	return string(printed), err
}

// A service is a program that runs until it is killed.
type service struct{ cmd *exec.Cmd }

func startService(logFile string, start func(*exec.Cmd) error, program string, args ...string) (*service, error) {
	log, err := os.OpenFile(logFile, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	cmd := command(program, args...)
	cmd.Stdout, cmd.Stderr = log, log
	if err := start(cmd); err != nil {
		return nil, fmt.Errorf("start %s: %w", program, err)
	}
	return &service{cmd}, nil
}

func (s *service) kill() {
	_ = s.cmd.Process.Kill() // it may have ended
	_ = s.cmd.Wait()         // says that it was killed
}
