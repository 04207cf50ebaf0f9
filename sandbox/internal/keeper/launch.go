package keeper

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/inroot"
	"github.com/cri-oci/cri-oci/sandbox/internal/keeper/internal/server"
	"github.com/cri-oci/cri-oci/sandbox/internal/keeper/internal/wire"
)

// Command is the first argument of the keeper's process. The second is its folder.
const Command = "keeper"

// Main is the keeper's process. It returns when it has neither a daemon nor a live process.
func Main(dir string) error { return server.Run(wire.Dir(dir)) }

// crashLog is the keeper's standard error, which only a crash writes to.
func crashLog(dir wire.Dir) string { return filepath.Join(string(dir), "crash.log") }

// dial connects to the keeper, and starts one if none holds the folder's lock.
func dial(ctx context.Context, dir wire.Dir) (*wire.Conn, error) {
	if err := os.MkdirAll(string(dir), 0o700); err != nil {
		return nil, err
	}
	folder, err := os.Open(string(dir))
	if err != nil {
		return nil, err
	}
	defer folder.Close()
	// A socket's address holds 107 bytes, which the folder's own path may exceed.
	address := &net.UnixAddr{Net: "unixpacket", Name: inroot.Path(folder) + "/keeper.sock"}
	for {
		socket, err := net.DialUnix(address.Net, nil, address)
		if err != nil && unix.Flock(int(folder.Fd()), unix.LOCK_EX|unix.LOCK_NB) == nil {
			if socket, err = launch(dir, folder, address); err != nil {
				return nil, fmt.Errorf("start it: %w", err)
			}
		}
		if err == nil {
			return wire.NewConn(socket), nil
		}
		// A keeper that is on its way out has closed its socket, but not yet its lock.
		if pause(ctx, time.Millisecond); ctx.Err() != nil {
			return nil, fmt.Errorf("a process holds the lock and does not listen: %w", err)
		}
	}
}

// launch starts a keeper with the locked folder, and a socket on which our connection already
// waits. So there is nothing to poll for, and a keeper whose daemon dies just now finds that out.
func launch(dir wire.Dir, folder *os.File, address *net.UnixAddr) (*net.UnixConn, error) {
	if err := os.Remove(address.Name); err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	listener, err := net.ListenUnix(address.Net, address)
	if err != nil {
		return nil, err
	}
	listener.SetUnlinkOnClose(false)
	defer listener.Close()
	if err := os.Chmod(address.Name, 0o600); err != nil {
		return nil, err
	}
	listening, err := listener.File()
	if err != nil {
		return nil, err
	}
	defer listening.Close()
	socket, err := net.DialUnix(address.Net, nil, address)
	if err != nil {
		return nil, err
	}

	cmd := &exec.Cmd{
		Path:        wire.OwnProgram,
		Args:        []string{os.Args[0], Command, string(dir)},
		Dir:         "/",
		Env:         server.Environment(),
		ExtraFiles:  []*os.File{wire.ListenerFD - 3: listening, wire.LockFD - 3: folder},
		SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}
	// Not the daemon's own stderr, whose reader would wait for the keeper. A full disk stops nothing.
	if log, err := os.OpenFile(crashLog(dir), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600); err == nil {
		defer log.Close()
		cmd.Stderr = log
	}
	if err := cmd.Start(); err != nil {
		_ = socket.Close()
		return nil, err
	}
	go func() { _ = cmd.Wait() }() // only to reap it: its end shows on the connection
	return socket, nil
}
