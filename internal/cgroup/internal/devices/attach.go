package devices

import (
	"errors"
	"fmt"
	"io/fs"
	"sync"

	"golang.org/x/sys/unix"
)

// programName tells our filters from those of systemd and others.
const programName = "cri_oci_devices"

// maxCached bounds the cache. Nearly all containers share one set of rules.
const maxCached = 32

// cache holds loaded programs by their code, for verifying and compiling one
// costs far more than the rest of a cgroup.
var cache struct {
	sync.Mutex // guards programs
	programs   map[string]int
}

// Attach makes the rules the filter of the v2 group at dir. If the group is in
// use, its old filter goes only once the new one is in force.
func (rules Rules) Attach(dir string, used bool) error {
	group, err := unix.Open(dir, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return &fs.PathError{Op: "open", Path: dir, Err: err}
	}
	defer unix.Close(group)

	var old []int
	if used {
		if old, err = ourPrograms(group); err != nil {
			return fmt.Errorf("list the device filters: %w", err)
		}
		defer closeAll(old)
	}
	if allow, start := rules.effective(); !allow || start < len(rules) {
		// A program cannot be attached twice, so a replacement is loaded afresh.
		if err := attach(group, rules.compile(), len(old) == 0); err != nil {
			return err
		}
	}
	for _, program := range old {
		if err := detachProgram(group, program); err != nil && !errors.Is(err, unix.ENOENT) {
			return fmt.Errorf("detach the old device filter: %w", err)
		}
	}
	return nil
}

func attach(group int, code []byte, shared bool) error {
	program, cached, err := programFor(code, shared)
	if err != nil {
		return fmt.Errorf("load the device filter: %w", err)
	}
	if !cached {
		defer unix.Close(program)
	}
	if err := attachProgram(group, program); err != nil {
		return fmt.Errorf("attach the device filter: %w", err)
	}
	return nil
}

// programFor returns a loaded program, which the caller closes unless it is cached.
func programFor(code []byte, shared bool) (program int, cached bool, err error) {
	if !shared {
		program, err = loadProgram(code)
		return program, false, err
	}
	cache.Lock()
	defer cache.Unlock()
	if program, ok := cache.programs[string(code)]; ok {
		return program, true, nil
	}
	if program, err = loadProgram(code); err != nil || len(cache.programs) >= maxCached {
		return program, false, err
	}
	if cache.programs == nil {
		cache.programs = make(map[string]int)
	}
	cache.programs[string(code)] = program
	return program, true, nil
}

// ourPrograms opens the filters that this package attached to a group.
func ourPrograms(group int) ([]int, error) {
	ids, err := attachedPrograms(group)
	if err != nil {
		return nil, err
	}
	var ours []int
	for _, id := range ids {
		program, name, err := openProgram(id)
		switch {
		case errors.Is(err, unix.ENOENT): // detached meanwhile
		case err != nil:
			closeAll(ours)
			return nil, err
		case name == programName:
			ours = append(ours, program)
		default:
			_ = unix.Close(program)
		}
	}
	return ours, nil
}

func closeAll(fds []int) {
	for _, fd := range fds {
		_ = unix.Close(fd)
	}
}
