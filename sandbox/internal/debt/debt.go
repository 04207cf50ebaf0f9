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

// Debt is a clean-up. Debts with one name are the same debt.
type Debt struct {
	Name string
	Pay  func(context.Context) error
}

// Ledger is a set of debts.
type Ledger struct {
	ctx   context.Context
	close context.CancelFunc
	slots chan struct{}

	mu   sync.Mutex // guards owed
	owed map[string]context.CancelFunc
}

// NewLedger returns an empty ledger.
func NewLedger() *Ledger {
	ctx, cancel := context.WithCancel(context.Background())
	return &Ledger{ctx: ctx, close: cancel, slots: make(chan struct{}, atOnce), owed: map[string]context.CancelFunc{}}
}

// Owe tries to pay d now, and again at growing intervals until that succeeds. A debt is owed once.
func (l *Ledger) Owe(d Debt) { l.add(d, 0) }

// Retry is Owe for a clean-up that has just failed.
func (l *Ledger) Retry(d Debt) { l.add(d, firstPause) }

func (l *Ledger) add(d Debt, pause time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.owed[d.Name] == nil {
		ctx, cancel := context.WithCancel(l.ctx)
		l.owed[d.Name] = cancel
		go l.collect(ctx, d, pause)
	}
}

func (l *Ledger) collect(ctx context.Context, d Debt, pause time.Duration) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
		err := l.attempt(ctx, d)
		if ctx.Err() != nil {
			return
		}
		if err == nil {
			l.Paid(d)
			return
		}
		pause = min(max(2*pause, firstPause), longestPause)
		klog.ErrorS(err, "A clean-up is still owed", "of", d.Name, "retryIn", pause)
	}
}

func (l *Ledger) attempt(ctx context.Context, d Debt) error {
	l.slots <- struct{}{}
	free := sync.OnceFunc(func() { <-l.slots })
	defer free()
	defer time.AfterFunc(slotTime, free).Stop()
	if err := ctx.Err(); err != nil {
		return err
	}
	return d.Pay(ctx)
}

// Paid strikes a debt out, if it is owed.
func (l *Ledger) Paid(d Debt) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if cancel := l.owed[d.Name]; cancel != nil {
		cancel()
		delete(l.owed, d.Name)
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
