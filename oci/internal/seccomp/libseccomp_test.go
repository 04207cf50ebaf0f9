package seccomp

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	moby "github.com/moby/profiles/seccomp"
	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// An oracle is the machine's libseccomp, behind testdata/oracle.c.
type oracle struct {
	path string
	// numbers holds each call that libseccomp knows, with its number in each ABI.
	numbers map[string][abiCount]int
}

var libraryNames = [abiCount]string{"x86_64", "x86", "x32", "aarch64", "arm"}

func newOracle(t *testing.T) *oracle {
	t.Helper()
	o := &oracle{path: filepath.Join(t.TempDir(), "oracle"), numbers: map[string][abiCount]int{}}
	if out, err := exec.Command("cc", "-o", o.path, "testdata/oracle.c", "-lseccomp").CombinedOutput(); err != nil {
		t.Fatalf("this test needs a C compiler and libseccomp's headers: %v\n%s", err, out)
	}
	var question strings.Builder
	for _, row := range table {
		for _, arch := range libraryNames {
			fmt.Fprintln(&question, arch, row.name)
		}
	}
	answers := strings.Fields(string(o.ask(t, question.String(), "numbers")))
	for i, row := range table {
		var numbers [abiCount]int
		known := true
		for a := range abiCount {
			numbers[a], _ = strconv.Atoi(answers[i*int(abiCount)+int(a)])
			// -1 is "never heard of it", and lower numbers are "not in this ABI",
			// which for a young call may have changed since.
			young := row.numbers[a]&^x32Bit >= unix.SYS_PIDFD_SEND_SIGNAL
			known = known && numbers[a] != -1 && (numbers[a] >= 0 || !young)
		}
		if known {
			o.numbers[row.name] = numbers
		}
	}
	return o
}

func (o *oracle) ask(t *testing.T, input string, args ...string) []byte {
	t.Helper()
	var stderr bytes.Buffer
	cmd := exec.Command(o.path, args...)
	cmd.Stdin, cmd.Stderr = strings.NewReader(input), &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("libseccomp: %v: %s\ninput:\n%s", err, &stderr, input)
	}
	return out
}

func (o *oracle) compile(t *testing.T, profile *specs.LinuxSeccomp, native abi) []byte {
	t.Helper()
	var b strings.Builder
	arches := []string{libraryNames[native]}
	for _, a := range native.family()[1:] {
		if slices.Contains(profile.Architectures, a.name()) {
			arches = append(arches, libraryNames[a])
		}
	}
	fmt.Fprintln(&b, libraryAction(profile.DefaultAction, profile.DefaultErrnoRet), len(arches), strings.Join(arches, " "))
	for _, call := range profile.Syscalls {
		for _, name := range call.Names {
			fmt.Fprintln(&b, name, libraryAction(call.Action, call.ErrnoRet), len(call.Args))
			for _, c := range call.Args {
				fmt.Fprintln(&b, "  ", c.Index, c.Op, c.Value, c.ValueTwo)
			}
		}
	}
	return o.ask(t, b.String())
}

// libraryAction spells out seccomp.h, so that the compiler's own table is on trial too.
func libraryAction(name specs.LinuxSeccompAction, errno *uint) uint32 {
	data := uint32(unix.EPERM)
	if errno != nil {
		data = uint32(*errno)
	}
	return map[specs.LinuxSeccompAction]uint32{
		specs.ActKillProcess: 0x80000000, specs.ActKillThread: 0, specs.ActKill: 0, specs.ActTrap: 0x00030000,
		specs.ActErrno: 0x00050000 | data, specs.ActNotify: 0x7fc00000, specs.ActTrace: 0x7ff00000 | data,
		specs.ActLog: 0x7ffc0000, specs.ActAllow: 0x7fff0000,
	}[name]
}

// A machine runs a program in an interpreter that is not ours.
type machine struct{ vm *bpf.VM }

func load(t testing.TB, program []byte) machine {
	t.Helper()
	raw := make([]bpf.RawInstruction, len(program)/unix.SizeofSockFilter)
	if _, err := binary.Decode(program, binary.NativeEndian, raw); err != nil {
		t.Fatal(err)
	}
	instructions, _ := bpf.Disassemble(raw)
	vm, err := bpf.NewVM(instructions)
	if err != nil {
		t.Fatalf("the program is malformed: %v", err)
	}
	return machine{vm}
}

func (m machine) run(a abi, nr uint32, args [argumentCount]uint64) uint32 {
	// The interpreter loads words in network order.
	var data [64]byte
	binary.BigEndian.PutUint32(data[0:], nr)
	binary.BigEndian.PutUint32(data[4:], a.audit())
	for i, arg := range args {
		binary.BigEndian.PutUint32(data[16+8*i:], uint32(arg))
		binary.BigEndian.PutUint32(data[20+8*i:], uint32(arg>>32))
	}
	verdict, err := m.vm.Run(data[:])
	if err != nil {
		panic(err)
	}
	return uint32(verdict)
}

// compare runs both programs on every call number of every ABI, and on arguments
// around each value that the profile mentions for a call.
func (o *oracle) compare(t *testing.T, random *rand.Rand, profile *specs.LinuxSeccomp, native abi) {
	t.Helper()
	for i := range profile.Syscalls { // libseccomp may be older than our table.
		profile.Syscalls[i].Names = slices.DeleteFunc(profile.Syscalls[i].Names, func(name string) bool {
			_, known := o.numbers[name]
			return !known
		})
	}
	profile.Syscalls = slices.DeleteFunc(profile.Syscalls, func(c specs.LinuxSyscall) bool { return len(c.Names) == 0 })
	filter, err := compile(profile, native)
	if err != nil {
		t.Fatal(err)
	}
	ours, theirs := load(t, filter.Program), load(t, o.compile(t, profile, native))
	fallback := libraryAction(profile.DefaultAction, profile.DefaultErrnoRet)

	for a := range abiCount {
		values, newest := mentions(profile, a)
		listed := a == native || slices.Contains(native.family(), a) && slices.Contains(profile.Architectures, a.name())
		first, end := a.private()
		for _, nr := range callNumbers(a) {
			isNew := listed && newest > 0 && nr >= newest && (nr < first || nr >= end) && int32(fallback) < 0x7ff00000
			for range 1 + min(200, 8*len(values[nr])) {
				var args [argumentCount]uint64
				for i := range args {
					args[i] = near(random, values[nr])
				}
				want := theirs.run(a, nr, args)
				if isNew {
					want = 0x00050000 | uint32(unix.ENOSYS)
				}
				if got := ours.run(a, nr, args); got != want {
					text, _ := json.Marshal(profile)
					t.Fatalf("%s call %#x with %#x: got %#x, want %#x\n%.4000s", a.name(), nr, args, got, want, text)
				}
			}
		}
	}
}

// mentions returns the values that profile compares each call's arguments with,
// and the number after the newest call that it names.
func mentions(profile *specs.LinuxSeccomp, a abi) (values map[uint32][]uint64, afterNewest uint32) {
	values = map[uint32][]uint64{}
	note := func(name string, call specs.LinuxSyscall, more ...uint64) {
		row, _ := lookUp(name)
		if row.numbers[a] == absent {
			return
		}
		nr := uint32(row.numbers[a])
		if nr&^x32Bit < 512 {
			afterNewest = max(afterNewest, nr+1)
		}
		values[nr] = append(values[nr], more...)
		for _, c := range call.Args {
			values[nr] = append(values[nr], c.Value, c.ValueTwo)
		}
	}
	for _, call := range profile.Syscalls {
		for _, name := range call.Names {
			note(name, call)
			if through, selector, ok := multiplexed(name); ok && a == x86 {
				note(through, call, selector)
			}
		}
	}
	return values, afterNewest
}

func callNumbers(a abi) []uint32 {
	var base uint32
	if a == x32 {
		base = x32Bit
	}
	numbers := []uint32{base + 0x3ffffffe}
	for nr := range uint32(560) {
		numbers = append(numbers, base+nr)
	}
	for nr := range uint32(9) {
		numbers = append(numbers, base+0xf0000+nr)
	}
	return numbers
}

func near(random *rand.Rand, values []uint64) uint64 {
	if len(values) == 0 {
		return random.Uint64()
	}
	offsets := []uint64{0, 0, 0, 0, 1, math.MaxUint64, 1 << 32, math.MaxUint32 << 32, random.Uint64()}
	return pick(random, values) + pick(random, offsets)
}

func pick[T any](random *rand.Rand, from []T) T { return from[random.IntN(len(from))] }

func defaultProfile(t testing.TB, capabilities ...string) *specs.LinuxSeccomp {
	t.Helper()
	profile, err := moby.GetDefaultProfile(&specs.Spec{
		Process: &specs.Process{Capabilities: &specs.LinuxCapabilities{Bounding: capabilities}},
	})
	if err != nil {
		t.Fatal(err)
	}
	return profile
}

// generate makes a profile whose meaning libseccomp defines: the conditional
// rules of a call share an action, or else cannot hold at once.
func generate(random *rand.Rand, names []string) *specs.LinuxSeccomp {
	someAction := func() (specs.LinuxSeccompAction, *uint) {
		name := pick(random, Actions())
		if (name == specs.ActErrno || name == specs.ActTrace) && random.IntN(2) == 0 {
			return name, new(random.UintN(130))
		}
		return name, nil
	}
	someValue := func() uint64 {
		halves := []uint64{0, 0, 1, 2, 40, 1 << 31, math.MaxUint32, uint64(random.Uint32())}
		return pick(random, halves)<<32 | pick(random, halves[1:])
	}
	profile := &specs.LinuxSeccomp{ListenerPath: "/agent"}
	profile.DefaultAction, profile.DefaultErrnoRet = someAction()
	for a := range abiCount {
		if random.IntN(3) > 0 {
			profile.Architectures = append(profile.Architectures, a.name())
		}
	}
	for _, i := range random.Perm(len(names))[:random.IntN(120)] {
		call := specs.LinuxSyscall{Names: []string{names[i]}}
		call.Action, call.ErrnoRet = someAction()
		add := func(args ...specs.LinuxSeccompArg) {
			call.Args = args
			profile.Syscalls = append(profile.Syscalls, call)
		}
		condition := func(index int, operators ...specs.LinuxSeccompOperator) specs.LinuxSeccompArg {
			return specs.LinuxSeccompArg{Index: uint(index), Op: pick(random, operators), Value: someValue(), ValueTwo: someValue()}
		}
		_, _, muxed := multiplexed(names[i])
		switch shape := random.IntN(8); {
		case shape == 0 && names[i] != "socketcall" && names[i] != "ipc": // All of several conditions.
			var args []specs.LinuxSeccompArg
			for _, index := range random.Perm(argumentCount)[:1+random.IntN(3)] {
				args = append(args, condition(index, Operators()...))
			}
			add(args...)
		case muxed || names[i] == "socketcall" || names[i] == "ipc" || shape > 3:
			add()
		case shape == 1: // One of several conditions.
			for _, index := range random.Perm(argumentCount)[:2] {
				add(condition(index, specs.OpEqualTo, specs.OpMaskedEqual))
			}
		case shape == 2: // An action for each of several values.
			index := random.UintN(argumentCount)
			for _, value := range random.Perm(12)[:5] {
				call.Action, call.ErrnoRet = someAction()
				add(specs.LinuxSeccompArg{Index: index, Op: specs.OpEqualTo, Value: random.Uint64N(2)<<32 | uint64(value)})
			}
		default: // Rules that one without conditions overrules.
			add(condition(0, specs.OpEqualTo))
			for range 2 {
				call.Action, call.ErrnoRet = someAction()
				add()
			}
		}
	}
	return profile
}

func TestDecidesAsLibseccomp(t *testing.T) {
	o := newOracle(t)

	t.Run("call numbers", func(t *testing.T) {
		if len(o.numbers) < 450 {
			t.Fatalf("libseccomp knows only %d of our %d calls", len(o.numbers), len(table))
		}
		for name, numbers := range o.numbers {
			row, _ := lookUp(name)
			for a, want := range numbers {
				if want >= 0 && int(row.numbers[a]) != want {
					t.Errorf("%s on %s: got %d, want %d", name, libraryNames[a], row.numbers[a], want)
				}
			}
		}
	})

	t.Run("default profile", func(t *testing.T) {
		for _, native := range []abi{amd64, aarch64} {
			for _, capabilities := range [][]string{nil, {"CAP_SYS_ADMIN", "CAP_SYS_CHROOT", "CAP_SYS_PTRACE"}} {
				profile := defaultProfile(t, capabilities...)
				profile.Architectures = Architectures()
				o.compare(t, rand.New(rand.NewPCG(1, 1)), profile, native)
			}
		}
	})

	t.Run("generated profiles", func(t *testing.T) {
		var names []string
		for _, row := range table {
			// arm has two names for one call, whose rules would then overlap.
			if row.name != "sync_file_range2" {
				names = append(names, row.name)
			}
		}
		for seed := range uint64(100) {
			random := rand.New(rand.NewPCG(seed, 2))
			o.compare(t, random, generate(random, names), pick(random, []abi{amd64, amd64, aarch64}))
		}
	})
}
