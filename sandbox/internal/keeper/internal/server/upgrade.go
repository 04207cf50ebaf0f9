package server

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/inroot"
	"github.com/cri-oci/cri-oci/sandbox/internal/keeper/internal/wire"
)

// handoverVariable holds the number of the descriptor from which a keeper reads its handover.
const handoverVariable = "CRI_OCI_KEEPER_HANDOVER"

// handover is all that a keeper has in memory, written for the program that replaces it.
type handover struct {
	Version   int             `json:"version"`
	Processes []handedProcess `json:"processes"`
	Reaped    statuses        `json:"reaped"`
}

type handedProcess struct {
	Record     wire.Record          `json:"record"`
	Watched    bool                 `json:"watched,omitempty"`
	Unsaved    bool                 `json:"unsaved,omitempty"`
	Files      wire.Files           `json:"files,omitempty"`
	Unfinished map[wire.Role][]byte `json:"unfinished,omitempty"`
}

// upgrade replaces this program by execve, which keeps the children and the descriptors.
// It returns only if it fails, with everything as it was.
func (k *keeper) upgrade(files wire.Files) error {
	program, ok := files[wire.Program]
	if !ok {
		return errkind.Invalid.Errorf("an upgrade request has no program")
	}
	processes := k.processes.list()

	// With every turn in hand, no output is on its way to a log. Nor is any thread stuck in a
	// file system, which execve would wait for, with all containers' logs stopped.
	deadline := time.Now().Add(logTimeout)
	for _, p := range slices.Concat(processes, k.processes.listLeaving()) {
		if !p.takeTurnBefore(deadline) {
			return errkind.Unavailable.Errorf("log file %s does not answer", p.log.Path)
		}
		defer p.endTurn()
	}
	next := handover{Version: wire.Version}
	kept := []int{wire.ListenerFD, wire.LockFD}
	for _, p := range processes {
		p.mu.Lock()
		defer p.mu.Unlock()
		next.Processes = append(next.Processes, p.handOver())
		kept = slices.AppendSeq(kept, maps.Values(p.files))
	}
	k.children.mu.Lock()
	defer k.children.mu.Unlock()
	next.Reaped = k.children.reaped()
	return become(program, next, kept)
}

// handOver is called during a turn, with mu held.
func (p *process) handOver() handedProcess {
	h := handedProcess{Record: p.record, Watched: p.watched, Unsaved: p.unsaved, Files: p.files, Unfinished: map[wire.Role][]byte{}}
	for _, o := range p.outputs {
		if len(o.lines.Unfinished) > 0 {
			h.Unfinished[o.role] = o.lines.Unfinished
		}
	}
	return h
}

func become(program int, next handover, kept []int) error {
	fd, err := unix.MemfdCreate("handover", 0)
	if err != nil {
		return os.NewSyscallError("memfd_create", err)
	}
	file := os.NewFile(uintptr(fd), "handover")
	defer file.Close()
	if err := json.NewEncoder(file).Encode(next); err != nil {
		return err
	}
	for _, fd := range kept {
		_, _ = unix.FcntlInt(uintptr(fd), unix.F_SETFD, 0) // cannot fail for an open descriptor
		defer unix.CloseOnExec(fd)
	}
	env := append(Environment(), handoverVariable+"="+strconv.Itoa(fd))
	return os.NewSyscallError("execve", unix.Exec(inroot.FDPath(program), os.Args, env))
}

// receiveHandover returns nil unless this process was a keeper before it ran this program.
func receiveHandover() (*handover, error) {
	fd, err := strconv.Atoi(os.Getenv(handoverVariable))
	if err != nil {
		return nil, nil
	}
	file := os.NewFile(uintptr(fd), "handover")
	defer file.Close()
	return parseHandover(io.NewSectionReader(file, 0, 1<<62))
}

func parseHandover(r io.Reader) (*handover, error) {
	var h handover
	err := json.NewDecoder(r).Decode(&h)
	if h.Version > wire.Version {
		return nil, errNewer("the handover", h.Version)
	}
	if err != nil {
		return nil, fmt.Errorf("the earlier keeper's handover is malformed: %w", err)
	}
	return &h, nil
}

// resume carries on where the earlier program stopped.
func (k *keeper) resume(before *handover) {
	for _, h := range before.Processes {
		p := k.add(h.Record)
		p.unsaved = h.Unsaved
		for _, fd := range h.Files {
			unix.CloseOnExec(fd)
		}
		if !h.Watched || h.Record.Exit != nil {
			h.Files.Close()
			continue
		}
		p.takeTurn()
		if err := p.watch(h.Files, true); err != nil {
			k.notice(fmt.Errorf("watch %s after the upgrade: %w", h.Record.ID, err))
		}
		for _, o := range p.outputs {
			o.lines.Unfinished = h.Unfinished[o.role]
		}
		p.endTurn()
	}
}
