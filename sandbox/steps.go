package sandbox

import (
	"context"
	"fmt"
	"runtime/debug"
	"time"

	"k8s.io/klog/v2"

	"github.com/cri-oci/cri-oci/internal/failpoint"
)

// step is one side effect. Its name is that of the failpoint before it.
type step struct {
	name string
	run  func(context.Context) error
}

// runSteps stops at the first step that fails, or once ctx has ended. A panic is a failure like
// any other, so that what was made is undone, and the other pods keep their daemon.
func runSteps(ctx context.Context, steps []step) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("internal error: %v", cause)
			klog.ErrorS(err, "A step panicked", "stack", string(debug.Stack()))
		}
	}()
	for _, s := range steps {
		if err := failpoint.Pass(s.name); err != nil {
			return err
		}
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if err := s.run(ctx); err != nil {
			return err
		}
	}
	return nil
}

// teardownTimeout ends the wait for a process that the kernel does not let die. What is left is then owed.
const teardownTimeout = 5 * time.Minute

// forTeardown returns a context that outlives the request's.
func forTeardown(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.WithoutCancel(ctx), teardownTimeout)
}

// until returns a context that also ends with doomed, and then has that cause.
func until(ctx, doomed context.Context, cause error) (_ context.Context, release func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	stop := context.AfterFunc(doomed, func() { cancel(cause) })
	return ctx, func() {
		stop()
		cancel(nil)
	}
}
