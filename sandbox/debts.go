package sandbox

import (
	"context"
	"errors"

	"github.com/cri-oci/cri-oci/sandbox/internal/debt"
)

// These are the teardowns that can be owed. Each is the same whether a request or the ledger runs it.

func (n *Node) stopOf(p *pod) debt.Debt {
	return debt.Debt{Name: "stop of pod " + p.id, Pay: func(ctx context.Context) error { return n.stopPod(ctx, p) }}
}

func (n *Node) removalOf(p *pod) debt.Debt {
	return debt.Debt{Name: "removal of pod " + p.id, Pay: func(ctx context.Context) error { return n.removePod(ctx, p) }}
}

func (n *Node) releaseOf(c *container) debt.Debt {
	return debt.Debt{Name: "release of container " + c.id, Pay: func(ctx context.Context) error { return n.releaseInTurn(ctx, c) }}
}

// sweepOf is for a container that is not listed.
func (n *Node) sweepOf(c *container) debt.Debt {
	return debt.Debt{Name: "removal of container " + c.id, Pay: func(ctx context.Context) error {
		return errors.Join(n.sweepStages(c.id), n.destroy(ctx, c))
	}}
}
