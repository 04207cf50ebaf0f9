// Package stub drives the tiny program that a container's processes run until they call execve.
//
// The stub is a loop in assembly. It reads a [Batch] of system calls from a socket, makes them
// in order, and reports the first that fails. It has one thread and no runtime, so it can join
// user, mount and PID namespaces, and it costs a few pages. All decisions stay in Go.
//
// Stubs are forked from one idle stub, the [Nursery], as its siblings: they become children of
// the nursery's parent, and skip the cost of an execve.
//
// A stub is never dumpable. It exits when its socket closes, so a dead driver leaves none behind,
// unless the driver has parked it on purpose with [Batch.Park] or [Batch.AwaitRelease].
package stub
