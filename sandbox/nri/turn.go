package nri

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/containerd/nri/pkg/adaptation"
	"github.com/containerd/ttrpc"
	"google.golang.org/grpc/status"
)

// patience is how long one call to a plugin may keep other events waiting. It is not zero because
// other runtimes give a plugin one event at a time, and a plugin may count on that.
const patience = 100 * time.Millisecond

// A turn is one event's passage through the plugins, during which no new plugin is synchronized.
//
// The library holds its one mutex across every call to a plugin, so a call that hangs would stop
// all pods. But it exports that mutex, and walks a list of plugins that it never changes in place.
// So a turn can let go of the mutex while a call is overdue, and take it back before the library
// goes on.
type turn struct {
	plugins *Plugins

	mu      sync.Mutex // guards what follows; validating plugins are called in parallel
	overdue int        // calls
	block   *adaptation.PluginSyncBlock
}

type turnKey struct{}

func (p *Plugins) takeTurn() *turn { return &turn{plugins: p, block: p.relay.BlockPluginSync()} }

func (t *turn) end() { t.block.Unblock() }

// ask runs call if there is a plugin to hear it.
func (t *turn) ask(ctx context.Context, call func(context.Context) error) error {
	if t.plugins.census.plugins.Load() == 0 {
		return nil
	}
	err := call(context.WithValue(ctx, turnKey{}, t))
	if err == nil {
		return nil
	}
	if reply, fromPlugin := status.FromError(err); fromPlugin {
		err = errors.New(reply.Message())
	}
	return fmt.Errorf("NRI plugin: %w", err)
}

func (t *turn) stepAside() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.overdue++; t.overdue == 1 {
		t.plugins.relay.Unlock()
		t.block.Unblock()
	}
}

func (t *turn) resume() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.overdue--; t.overdue == 0 {
		t.block = t.plugins.relay.BlockPluginSync()
		t.plugins.relay.Lock()
	}
}

// awaitPlugin makes each of the library's calls to a plugin. It also ends one that is stuck in
// sending, where ttrpc ignores the deadline; the library then closes the connection.
func awaitPlugin(ctx context.Context, request *ttrpc.Request, reply *ttrpc.Response, _ *ttrpc.UnaryClientInfo, invoke ttrpc.Invoker) error {
	answered := make(chan error, 1)
	go func() { answered <- invoke(ctx, request, reply) }()
	for overdue := time.After(patience); ; {
		select {
		case err := <-answered:
			return err
		case <-ctx.Done():
			return ctx.Err()
		case <-overdue: // once
			if t, isEvent := ctx.Value(turnKey{}).(*turn); isEvent {
				t.stepAside()
				defer t.resume()
			}
		}
	}
}
