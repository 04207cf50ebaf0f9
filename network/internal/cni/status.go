package cni

import (
	"bytes"
	"context"
	"sync"
	"time"

	"github.com/containernetworking/cni/pkg/version"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

const (
	// A kubelet asks every five seconds. Good news is kept for longer, to spare an idle node
	// the processes; bad news only briefly, so that the node becomes ready without delay.
	trustReady    = 15 * time.Second
	trustNotReady = 500 * time.Millisecond

	statusWait    = time.Second      // how long a caller waits for the plugins
	statusTimeout = 30 * time.Second // how long the plugins get
)

// health is the plugins' last answer to STATUS.
type health struct {
	mu      sync.Mutex // guards the fields below
	config  []byte     // what they were asked about
	answer  error
	expires time.Time
	asking  chan struct{} // closed when the question in flight is answered; nil if there is none
}

// Status returns nil if there is a configuration, its plugins are installed, and they say that
// they are ready. While they are slow to say so, their previous answer stands.
func (p *Plugins) Status(ctx context.Context) error {
	config, err := p.installed()
	if err != nil {
		return err
	}
	if hasStatus, _ := version.GreaterThanOrEqualTo(config.list.CNIVersion, "1.1.0"); !hasStatus {
		return nil
	}
	if answered := p.ask(ctx, config); answered != nil {
		select {
		case <-answered:
		case <-ctx.Done():
		case <-time.After(statusWait):
		}
	}
	p.health.mu.Lock()
	defer p.health.mu.Unlock()
	return errkind.Unavailable.Mark(p.health.answer)
}

// ask starts STATUS unless it is running or its answer is fresh, and returns what to wait for.
func (p *Plugins) ask(ctx context.Context, config *Config) <-chan struct{} {
	h := &p.health
	h.mu.Lock()
	defer h.mu.Unlock()
	if text := config.JSON(); !bytes.Equal(text, h.config) {
		h.config, h.asking, h.expires = text, nil, time.Time{}
		h.answer = errkind.Unavailable.Errorf("the plugins of %s have not answered STATUS yet", config.Path)
	}
	if h.asking != nil || time.Now().Before(h.expires) {
		return h.asking
	}
	mine := make(chan struct{})
	h.asking = mine
	go func() {
		defer close(mine)
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), statusTimeout)
		defer cancel()
		h.settle(mine, plain(p.lib.GetStatusNetworkList(ctx, config.list)))
	}()
	return mine
}

func (h *health) settle(question chan struct{}, answer error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.asking != question {
		return // it was about a configuration that has since been replaced
	}
	h.asking, h.answer, h.expires = nil, answer, time.Now().Add(trustReady)
	if answer != nil {
		h.expires = time.Now().Add(trustNotReady)
	}
}
