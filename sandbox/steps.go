package sandbox

import (
	"context"
	"time"

	"github.com/cri-oci/cri-oci/internal/failpoint"
)

// step is one side effect. Its name is that of the failpoint before it.
type step struct {
	name string
	run  func(context.Context) error
}

// runSteps stops at the first step that fails, or once ctx has ended.
func runSteps(ctx context.Context, steps []step) error {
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
