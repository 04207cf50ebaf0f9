package headstart

import "os"

// slack is in nanoseconds. Threads that the monitor starts inherit it, and so may a plugin or a
// hook on the host. No container does: the stub resets its own.
const slack = "250000"

// While a program starts, and whenever it makes slow system calls, the Go runtime's monitor thread
// sleeps for only 20 µs at a time. That is all that this program does, and in a virtual machine
// each of those timers costs exits to the hypervisor, often on the core that is doing the work.
// With more timer slack the monitor still hands on a blocked thread's work within a millisecond.
func init() {
	// Without CAP_SYS_NICE or /proc the monitor keeps its pace, which costs only time.
	if id, found := thread(); found {
		_ = os.WriteFile("/proc/"+id+"/timerslack_ns", []byte(slack), 0)
	}
}

// thread returns the monitor's ID. It is the first thread that the runtime starts,
// and the kernel lists threads by age.
func thread() (id string, found bool) {
	threads, err := os.Open("/proc/self/task")
	if err != nil {
		return "", false
	}
	defer threads.Close()
	ids, _ := threads.Readdirnames(2)
	if len(ids) < 2 {
		return "", false
	}
	return ids[1], true
}
