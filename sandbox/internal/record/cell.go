package record

import (
	"sync"
	"sync/atomic"

	"k8s.io/klog/v2"
)

// Cell is one record in memory. Readers get a value that never changes, and wait for no writer.
type Cell[T any] struct {
	folder *Folder[T]
	id     string
	value  atomic.Pointer[T]

	editing sync.Mutex // held from reading the value until its successor is stored; guards removed
	removed bool
}

// Cell returns the cell of id with its first value, and writes nothing.
func (f *Folder[T]) Cell(id string, value *T) *Cell[T] {
	c := &Cell[T]{folder: f, id: id}
	c.value.Store(value)
	return c
}

// Get returns the present value.
func (c *Cell[T]) Get() *T { return c.value.Load() }

// Set changes a shallow copy of the value, which then takes its place, in memory only.
func (c *Cell[T]) Set(edit func(*T)) {
	c.editing.Lock()
	defer c.editing.Unlock()
	value := *c.Get()
	edit(&value)
	c.value.Store(&value)
}

// Save is like Set, and writes the value before readers see it. They see it even if the write
// fails: a full disk does not make it less true.
func (c *Cell[T]) Save(edit func(*T)) (err error) {
	c.Set(func(value *T) {
		if edit(value); !c.removed {
			err = c.folder.save(c.id, value)
		}
	})
	return err
}

// SaveOrLog is Save for a change that recovery can do without, since it looks at what there really is.
func (c *Cell[T]) SaveOrLog(edit func(*T)) {
	if err := c.Save(edit); err != nil {
		klog.ErrorS(err, "A record on disk is out of date", "id", c.id)
	}
}

// Remove deletes the file, which no later Save brings back.
func (c *Cell[T]) Remove() error {
	c.editing.Lock()
	defer c.editing.Unlock()
	c.removed = true
	return c.folder.remove(c.id)
}
