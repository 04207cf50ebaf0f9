// Package nsthread runs code that changes its thread's namespaces, root or credentials.
//
// No such thread ever goes back to the Go scheduler, and none is the main thread, whose
// namespaces /proc/self shows to the whole process.
package nsthread

import (
	"runtime"

	"golang.org/x/sys/unix"
)

// Do runs f on a thread of its own, which ends with it. Goroutines that f starts run elsewhere.
func Do(f func() error) error {
	done := make(chan error, 1)
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() == unix.Getpid() {
			// While this goroutine holds the main thread, the next one cannot get it.
			defer runtime.UnlockOSThread()
			done <- Do(f)
			return
		}
		done <- f()
	}()
	return <-done
}
