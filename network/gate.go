package network

import (
	"context"
	"sync"
	"time"
)

// collectionGrace is how long a pod waits for a collection before it has it cancelled.
const collectionGrace = time.Second

// gate keeps collections apart from attaching and detaching, as CNI demands. Unlike a
// read-write lock it always favours pods: a collection never queues behind a hung plugin with
// everyone else behind it, and one that hangs itself is cancelled.
type gate struct {
	mu         sync.Mutex // guards the fields below
	pods       int        // operations that are running or waiting to
	collection *collection
}

type collection struct {
	cancel context.CancelFunc
	done   chan struct{}
}

// enter admits an operation on a pod, which calls leave at its end.
func (g *gate) enter() (leave func()) {
	g.mu.Lock()
	g.pods++
	running := g.collection
	g.mu.Unlock()
	if running != nil {
		impatience := time.AfterFunc(collectionGrace, running.cancel)
		<-running.done
		impatience.Stop()
	}
	return func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.pods--
	}
}

// alone runs f if nothing else is running, and reports whether it did.
func (g *gate) alone(ctx context.Context, f func(context.Context)) bool {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	mine := &collection{cancel: cancel, done: make(chan struct{})}
	g.mu.Lock()
	idle := g.pods == 0 && g.collection == nil
	if idle {
		g.collection = mine
	}
	g.mu.Unlock()
	if !idle {
		return false
	}
	defer func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.collection = nil
		close(mine.done)
	}()
	f(ctx)
	return true
}
