package server

import (
	"maps"
	"slices"
	"sync"
)

// table holds the keeper's processes.
type table struct {
	mu      sync.Mutex // guards what follows, and is held with no other lock
	byID    map[string]*process
	leaving map[*process]bool // removed, but their logs are not closed yet
}

func newTable() *table { return &table{byID: map[string]*process{}, leaving: map[*process]bool{}} }

func (t *table) add(p *process) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.byID[p.record.ID] = p
}

func (t *table) find(id string) *process {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.byID[id]
}

func (t *table) list() []*process {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Collect(maps.Values(t.byID))
}

// remove returns the process, if there is one. It is leaving until release.
func (t *table) remove(id string) *process {
	t.mu.Lock()
	defer t.mu.Unlock()
	p := t.byID[id]
	if p != nil {
		delete(t.byID, id)
		t.leaving[p] = true
	}
	return p
}

func (t *table) release(p *process) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.leaving, p)
}

func (t *table) listLeaving() []*process {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Collect(maps.Keys(t.leaving))
}
