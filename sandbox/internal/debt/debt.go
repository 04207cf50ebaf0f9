// Package debt repeats clean-ups in the background until they succeed.
//
// It keeps nothing on disk: what is owed can be told from what is left, so each daemon makes its own list.
package debt

import (
	"context"
	"sync"
	"time"

	"k8s.io/klog/v2"
)

const (
	firstPause   = time.Second
	longestPause = time.Minute

	// atOnce keeps a reboot from running the plugins of all pods together. An attempt counts
	// towards it for slotTime at most, so that those that hang do not stop the rest.
	atOnce   = 16
	slotTime = 10 * time.Second
)

// Ledger is a set of named debts.
type Ledger struct {
	ctx   context.Context
	close context.CancelFunc
	slots chan struct{}

	mu   sync.Mutex
	owed map[string]context.CancelFunc
}

// NewLedger returns an empty ledger.
func NewLedger() *Ledger {
	ctx, cancel := context.WithCancel(context.Background())
	return &Ledger{ctx: ctx, close: cancel, slots: make(chan struct{}, atOnce), owed: map[string]context.CancelFunc{}}
}

// Owe calls pay now, and again at growing intervals until it succeeds. A name is owed once.
func (l *Ledger) Owe(name string, pay func(context.Context) error) { l.add(name, 0, pay) }

// Retry is Owe for a clean-up that has just failed.
func (l *Ledger) Retry(name string, pay func(context.Context) error) { l.add(name, firstPause, pay) }

func (l *Ledger) add(name string, pause time.Duration, pay func(context.Context) error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.owed[name] == nil {
		ctx, cancel := context.WithCancel(l.ctx)
		l.owed[name] = cancel
		go l.collect(ctx, name, pause, pay)
	}
}

func (l *Ledger) collect(ctx context.Context, name string, pause time.Duration, pay func(context.Context) error) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
		err := l.attempt(ctx, pay)
		if ctx.Err() != nil {
			return
		}
		if err == nil {
			l.Paid(name)
			return
		}
		pause = min(max(2*pause, firstPause), longestPause)
		klog.ErrorS(err, "A clean-up is still owed", "of", name, "retryIn", pause)
	}
}

func (l *Ledger) attempt(ctx context.Context, pay func(context.Context) error) error {
	l.slots <- struct{}{}
	free := sync.OnceFunc(func() { <-l.slots })
	defer free()
	defer time.AfterFunc(slotTime, free).Stop()
	if err := ctx.Err(); err != nil {
		return err
	}
	return pay(ctx)
}

// Paid strikes a debt out, if it is owed.
func (l *Ledger) Paid(name string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if cancel := l.owed[name]; cancel != nil {
		cancel()
		delete(l.owed, name)
	}
}

// Len counts the debts.
func (l *Ledger) Len() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.owed)
}

// Close starts no further attempt.
func (l *Ledger) Close() { l.close() }
