package seccomp

import (
	"slices"

	"golang.org/x/sys/unix"
)

// The instructions that a program is made of. The kernel can evaluate all of
// them ahead of time, and then skips the filter for calls that are always allowed.
const (
	opLoad    = unix.BPF_LD | unix.BPF_W | unix.BPF_ABS
	opAnd     = unix.BPF_ALU | unix.BPF_AND | unix.BPF_K
	opJump    = unix.BPF_JMP | unix.BPF_JA
	opEqual   = unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K
	opAtLeast = unix.BPF_JMP | unix.BPF_JGE | unix.BPF_K
	opReturn  = unix.BPF_RET | unix.BPF_K
)

// The layout of struct seccomp_data.
const (
	offsetNumber    = 0
	offsetArch      = 4
	offsetArguments = 16
)

// argumentOffsets locates the halves of an argument. Every ABI here is little-endian.
func argumentOffsets(index uint) (low, high uint32) {
	low = offsetArguments + 8*uint32(index)
	return low, low + 4
}

// A node is an instruction with its successors.
type node struct {
	op   uint16
	k    uint32
	next *node // for a comparison, the successor when it holds
	or   *node // the successor when a comparison does not hold
}

// A graph holds each distinct node once, so equal decisions are equal pointers.
type graph map[node]*node

func (g graph) intern(n node) *node {
	if known, ok := g[n]; ok {
		return known
	}
	g[n] = new(n)
	return g[n]
}

func (g graph) result(a action) *node { return g.intern(node{op: opReturn, k: uint32(a)}) }

func (g graph) load(offset uint32, next *node) *node {
	if next.op == opReturn || next.op == opLoad {
		return next // Nothing would read the value.
	}
	return g.intern(node{op: opLoad, k: offset, next: next})
}

func (g graph) and(mask uint32, next *node) *node {
	if next.op == opReturn || next.op == opLoad {
		return next
	}
	return g.intern(node{op: opAnd, k: mask, next: next})
}

func (g graph) branch(op uint16, k uint32, yes, no *node) *node {
	if yes == no {
		return yes
	}
	return g.intern(node{op: op, k: k, next: yes, or: no})
}

// A step gives the decision for the values from its own up to the next step's.
type step struct {
	from uint32
	then *node
}

// stepsAt samples decision at edges, the only values at which it may change.
func stepsAt(edges []uint32, decision func(uint32) *node) []step {
	slices.Sort(edges)
	var steps []step
	for _, edge := range slices.Compact(edges) {
		if then := decision(edge); steps == nil || steps[len(steps)-1].then != then {
			steps = append(steps, step{edge, then})
		}
	}
	return steps
}

// search finds the step of the value that was loaded last.
func (g graph) search(steps []step) *node {
	// A lone value between two equal ranges takes one comparison, not two.
	lone := func(i int) bool {
		return i > 0 && i+1 < len(steps) && steps[i+1].from == steps[i].from+1 && steps[i-1].then == steps[i+1].then
	}
	if len(steps) == 1 {
		return steps[0].then
	}
	if len(steps) == 3 && lone(1) {
		return g.branch(opEqual, steps[1].from, steps[1].then, steps[0].then)
	}
	middle := len(steps) / 2
	switch {
	case len(steps) > 6:
	case lone(1):
		middle = 3
	case lone(len(steps) - 2):
		middle = len(steps) - 3
	}
	return g.branch(opAtLeast, steps[middle].from, g.search(steps[middle:]), g.search(steps[:middle]))
}
