package network

import (
	"context"
	"errors"
	"time"

	"k8s.io/klog/v2"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

const (
	collectEvery    = time.Hour
	collectFirstTry = time.Second // the wait after a first failure, which doubles
)

var errBusy = errkind.Unavailable.Mark(errors.New("pods are being attached or detached"))

// Collect releases what is still held for pods that the caller no longer knows, such as one
// whose record a power loss tore. It calls live, at a moment when no pod is being attached, for
// the ID of every pod that has been, and has not been detached since. If there is no such moment
// now, or no CNI configuration yet, the error is of the kind Unavailable.
func (n *Network) Collect(ctx context.Context, live func() []string) error {
	err := errBusy
	n.gate.alone(ctx, func(ctx context.Context) {
		err = n.withoutBundles(func(bundles []string) error {
			ids := append(bundles, live()...)
			if n.options.Mode == Builtin {
				return n.bridge.Collect(ids)
			}
			return n.plugins.Collect(ctx, Interface, ids)
		})
	})
	return err
}

// Maintain calls [Network.Collect] now and every hour, and sooner after a failure, until ctx ends.
func (n *Network) Maintain(ctx context.Context, live func() []string) {
	retry := collectFirstTry
	for {
		wait := collectEvery
		if err := n.Collect(ctx, live); err == nil {
			retry = collectFirstTry
		} else {
			wait, retry = retry, min(2*retry, collectEvery)
			if !errors.Is(err, errkind.Unavailable) && !errors.Is(err, context.Canceled) {
				klog.ErrorS(err, "Could not release the network of pods that are gone", "retryIn", wait)
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
	}
}
