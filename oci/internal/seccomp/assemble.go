package seccomp

import (
	"encoding/binary"
	"math"
	"slices"

	"golang.org/x/sys/unix"
)

// An assembler writes a program from its end to its start: BPF jumps only
// forward, so each distance is known by the time it is needed.
type assembler struct {
	reversed []unix.SockFilter
	// placed holds, for each node, the index of the nearest instruction that
	// has its effect.
	placed map[*node]int
}

// assemble returns the graph below root as an array of struct sock_filter.
func assemble(root *node) []byte {
	a := assembler{placed: make(map[*node]int)}
	a.place(root)
	program := make([]byte, 0, len(a.reversed)*unix.SizeofSockFilter)
	for _, in := range slices.Backward(a.reversed) {
		program = binary.NativeEndian.AppendUint16(program, in.Code)
		program = append(program, in.Jt, in.Jf)
		program = binary.NativeEndian.AppendUint32(program, in.K)
	}
	return program
}

func (a *assembler) place(n *node) {
	if _, ok := a.placed[n]; ok {
		return
	}
	in := unix.SockFilter{Code: n.op, K: n.k}
	switch n.op {
	case opLoad, opAnd:
		a.place(n.next)
		a.bringWithin(n.next, 0)
	case opEqual, opAtLeast:
		a.place(n.next)
		a.place(n.or)
		a.bringWithin(n.next, math.MaxUint8-1) // The next line may add an instruction.
		a.bringWithin(n.or, math.MaxUint8)
		in.Jt, in.Jf = uint8(a.distance(n.next)), uint8(a.distance(n.or))
	}
	a.emit(n, in)
}

// distance returns how many instructions lie between the next one emitted and n.
func (a *assembler) distance(n *node) int { return len(a.reversed) - 1 - a.placed[n] }

// bringWithin emits a stand-in for n if n is further away than limit.
func (a *assembler) bringWithin(n *node, limit int) {
	switch d := a.distance(n); {
	case d <= limit:
	case n.op == opReturn:
		a.emit(n, unix.SockFilter{Code: opReturn, K: n.k})
	default:
		a.emit(n, unix.SockFilter{Code: opJump, K: uint32(d)})
	}
}

func (a *assembler) emit(n *node, in unix.SockFilter) {
	a.placed[n] = len(a.reversed)
	a.reversed = append(a.reversed, in)
}
