package devices

import (
	"encoding/binary"
	"slices"

	"golang.org/x/sys/unix"
)

// instruction is struct bpf_insn on a little-endian machine.
type instruction struct {
	opcode              uint8
	destination, source uint8
	offset              int16
	immediate           int32
}

// Registers. The program is called with a struct bpf_cgroup_dev_ctx, whose three
// words are the access and type, the major number, and the minor number.
const (
	verdict = iota
	request
	undecided // the kinds of access asked for that no rule has allowed yet
	scratch
)

const (
	load     = unix.BPF_LDX | unix.BPF_MEM | unix.BPF_W
	move     = unix.BPF_ALU64 | unix.BPF_MOV | unix.BPF_K
	and      = unix.BPF_ALU64 | unix.BPF_AND | unix.BPF_K
	shift    = unix.BPF_ALU64 | unix.BPF_RSH | unix.BPF_K
	copyFrom = unix.BPF_ALU64 | unix.BPF_MOV | unix.BPF_X
	skipIf   = unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K
	skipIfNo = unix.BPF_JMP | unix.BPF_JNE | unix.BPF_K
	exit     = unix.BPF_JMP | unix.BPF_EXIT
)

// compile returns a program that tries the rules from the last to the first.
func (rules Rules) compile() []byte {
	allow, start := rules.effective()
	program := []instruction{
		{opcode: load, destination: undecided, source: request},
		{opcode: shift, destination: undecided, immediate: 16},
	}
	for _, r := range slices.Backward(rules[start:]) {
		program = append(program, r.compile()...)
	}
	program = append(program, decide(allow)...)

	code := make([]byte, 0, 8*len(program))
	for _, in := range program {
		code = append(code, in.opcode, in.source<<4|in.destination)
		code = binary.LittleEndian.AppendUint16(code, uint16(in.offset))
		code = binary.LittleEndian.AppendUint32(code, uint32(in.immediate))
	}
	return code
}

// compile returns a block that decides, or else runs on into the next one.
func (r Rule) compile() []instruction {
	var block []instruction
	// Each block loads afresh what it compares. The verifier then has nothing to
	// remember between blocks, and its work stays linear in their number.
	if r.Type != 'a' {
		want := int32(unix.BPF_DEVCG_DEV_CHAR)
		if r.Type == 'b' {
			want = unix.BPF_DEVCG_DEV_BLOCK
		}
		block = append(block,
			instruction{opcode: load, destination: scratch, source: request},
			instruction{opcode: and, destination: scratch, immediate: 0xffff},
			instruction{opcode: skipIfNo, destination: scratch, immediate: want})
	}
	for i, want := range [...]int32{r.Major, r.Minor} {
		if want != Any {
			block = append(block,
				instruction{opcode: load, destination: scratch, source: request, offset: [...]int16{4, 8}[i]},
				instruction{opcode: skipIfNo, destination: scratch, immediate: want})
		}
	}
	if r.Allow {
		block = append(block,
			instruction{opcode: and, destination: undecided, immediate: int32(everything &^ r.Access)},
			instruction{opcode: skipIfNo, destination: undecided})
	} else {
		block = append(block,
			instruction{opcode: copyFrom, destination: scratch, source: undecided},
			instruction{opcode: and, destination: scratch, immediate: int32(r.Access)},
			instruction{opcode: skipIf, destination: scratch})
	}
	block = append(block, decide(r.Allow)...)

	var toEnd int16
	for i, in := range slices.Backward(block) {
		if in.opcode == skipIf || in.opcode == skipIfNo {
			block[i].offset = toEnd
		}
		toEnd++
	}
	return block
}

func decide(allow bool) []instruction {
	var result int32
	if allow {
		result = 1
	}
	return []instruction{{opcode: move, destination: verdict, immediate: result}, {opcode: exit}}
}
