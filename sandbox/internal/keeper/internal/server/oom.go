package server

import (
	"bytes"
	"os"
	"path"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

// killedCode is the exit code of a process that SIGKILL ended, as the OOM killer's victims are.
const killedCode = 128 + int(unix.SIGKILL)

// oomLedger counts containers' OOM kills on cgroup v2, also when their cgroup is gone.
//
// systemd removes a scope the moment that it is empty, and often before we have read its count.
// But the count of the pod's slice includes those of its scopes, past and present. What the
// others do not account for happened in the one that has gone. Version 1 needs an [oomAlarm].
type oomLedger struct {
	mu     sync.Mutex            // guards slices and what they hold
	slices map[string]*oomTotals // by the slice's memory.events
}

type oomTotals struct {
	settled uint64          // the part of the slice's count that belongs to no open scope
	scopes  map[string]bool // the memory.events of the open ones
}

// sliceOf returns the file that sums file up, if that is a scope's on cgroup v2. v1 has no sums.
func sliceOf(file string) (string, bool) {
	scope, ok := strings.CutSuffix(file, ".scope/memory.events")
	return path.Dir(scope) + "/memory.events", ok
}

// open starts the account of the container whose count is in file.
func (l *oomLedger) open(file string) {
	slice, ok := sliceOf(file)
	if !ok {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	totals := l.slices[slice]
	if totals == nil {
		totals = &oomTotals{scopes: map[string]bool{}}
		totals.settled, _ = oomKills(slice)
		if l.slices == nil {
			l.slices = map[string]*oomTotals{}
		}
		l.slices[slice] = totals
	}
	earlier, _ := oomKills(file) // not 0 if another keeper watched it before
	totals.settled -= min(totals.settled, earlier)
	totals.scopes[file] = true
}

// close returns the count of a container that has ended with that code.
func (l *oomLedger) close(file string, code int) uint64 {
	kills, readable := oomKills(file)
	slice, _ := sliceOf(file)
	l.mu.Lock()
	defer l.mu.Unlock()
	totals := l.slices[slice]
	if totals == nil || !totals.scopes[file] {
		return kills
	}
	if delete(totals.scopes, file); len(totals.scopes) == 0 {
		delete(l.slices, slice)
	}
	if readable {
		totals.settled += kills
		return kills
	}
	rest, contested := totals.unexplained(slice)
	// A slice may hold more than containers, so only a death by SIGKILL is put down to it.
	if code == killedCode {
		kills = rest
		if contested {
			kills = min(rest, 1) // another may have been killed too
		}
	}
	if contested {
		rest = kills
	}
	totals.settled += rest
	return kills
}

// unexplained returns the kills in the slice that no open scope shows, and whether one of those
// scopes is gone too.
func (t *oomTotals) unexplained(slice string) (kills uint64, contested bool) {
	kills, _ = oomKills(slice)
	kills -= min(kills, t.settled)
	for scope := range t.scopes {
		own, readable := oomKills(scope)
		kills -= min(kills, own)
		contested = contested || !readable
	}
	return kills, contested
}

// oomKills reads memory.events on cgroup v2 and memory.oom_control on v1, which share this line.
func oomKills(file string) (kills uint64, readable bool) {
	text, err := os.ReadFile(file)
	for line := range bytes.Lines(text) {
		if count, ok := bytes.CutPrefix(line, []byte("oom_kill ")); ok {
			kills, _ = strconv.ParseUint(string(bytes.TrimSpace(count)), 10, 64)
		}
	}
	return kills, err == nil
}
