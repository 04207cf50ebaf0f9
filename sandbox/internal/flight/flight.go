// Package flight reserves names, and lets a retried creation join the one in flight.
//
// A creation outlives the request that began it, so that a client whose deadline is shorter
// than the work gets there in the end. But no name is reserved for ever, and nothing is made
// that nobody hears of: a creation that nobody waits for is cancelled after a while, and must
// undo itself if it finishes sooner.
package flight

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"sync"
	"time"

	"k8s.io/klog/v2"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// ErrAbandoned says that nobody waits for a creation any more.
var ErrAbandoned = errors.New("every request for it has ended")

// Names maps the names in use to their objects' IDs.
type Names[N comparable, T any] struct {
	patience time.Duration

	mu      sync.Mutex // guards the maps, and each flight's waiters, timer and abandoned
	owners  map[N]string
	flights map[N]*flight[T]
}

type flight[T any] struct {
	cancel    context.CancelCauseFunc
	waiters   int
	timer     *time.Timer // runs while there is no waiter
	abandoned bool

	done   chan struct{}
	result T
	err    error
}

// NewNames returns an empty table. A creation waits for a retry for as long as patience.
func NewNames[N comparable, T any](patience time.Duration) *Names[N, T] {
	return &Names[N, T]{patience: patience, owners: map[N]string{}, flights: map[N]*flight[T]{}}
}

// Create makes an object, and takes its name. Just before it commits it calls wanted, and undoes its work if that fails.
type Create[T any] func(ctx context.Context, wanted func() error) (T, error)

// Do runs create, or waits for the one that already runs for this name.
func (n *Names[N, T]) Do(ctx context.Context, name N, create Create[T]) (result T, err error) {
	for ctx.Err() == nil {
		f, err := n.join(ctx, name, create)
		if err != nil {
			return result, err
		}
		select {
		case <-f.done:
			if f.err == nil || !f.abandoned {
				return f.result, f.err
			}
			// This request came too late to save that creation, and begins the next.
		case <-ctx.Done():
			n.leave(f)
		}
	}
	return result, ctx.Err()
}

func (n *Names[N, T]) join(ctx context.Context, name N, create Create[T]) (*flight[T], error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	f := n.flights[name]
	if f == nil {
		if id, taken := n.owners[name]; taken {
			return nil, errkind.Exists.Errorf("the name is reserved for %s", id)
		}
		ctx, cancel := context.WithCancelCause(context.WithoutCancel(ctx))
		f = &flight[T]{cancel: cancel, done: make(chan struct{})}
		n.flights[name] = f
		go n.fly(ctx, name, f, create)
	}
	f.waiters++
	if f.timer != nil {
		f.timer.Stop()
	}
	return f, nil
}

func (n *Names[N, T]) fly(ctx context.Context, name N, f *flight[T], create Create[T]) {
	defer func() {
		// No caller's recovery reaches this goroutine.
		if cause := recover(); cause != nil {
			f.err = fmt.Errorf("internal error: %v", cause)
			klog.ErrorS(f.err, "A creation panicked", "stack", string(debug.Stack()))
		}
		n.mu.Lock()
		defer n.mu.Unlock()
		delete(n.flights, name)
		f.cancel(nil)
		close(f.done)
	}()
	f.result, f.err = create(ctx, func() error { return n.wanted(f) })
}

func (n *Names[N, T]) leave(f *flight[T]) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if f.waiters--; f.waiters == 0 {
		f.timer = time.AfterFunc(n.patience, func() { _ = n.wanted(f) })
	}
}

// wanted abandons f if nobody waits for it.
func (n *Names[N, T]) wanted(f *flight[T]) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	select {
	case <-f.done:
		return nil
	default:
	}
	if f.waiters > 0 && !f.abandoned {
		return nil
	}
	f.abandoned = true
	f.cancel(ErrAbandoned)
	return ErrAbandoned
}

// Take gives name to the object with that ID.
func (n *Names[N, T]) Take(name N, id string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.owners[name] = id
}

// Release frees name, if the object with that ID has it.
func (n *Names[N, T]) Release(name N, id string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.owners[name] == id {
		delete(n.owners, name)
	}
}
