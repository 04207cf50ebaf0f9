package server

import (
	"os"
	"slices"
	"time"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/sandbox/internal/keeper/internal/wire"
)

// viewerTimeout is only ever reached if the daemon is stopped. A running one empties the pipe at
// once, and itself deals with a client that is slow.
const viewerTimeout = 5 * time.Second

// viewer is the pipe to one attached client.
type viewer struct {
	pipe *os.File
	gone *registration
}

func (p *process) attach(files wire.Files) (err error) {
	fd, ok := files[wire.Output]
	if !ok {
		return errkind.Invalid.Errorf("an attach request has no pipe")
	}
	v := &viewer{pipe: files.Take(wire.Output)}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.silent {
		v.show(wire.EndFrame, nil) // does not block: the pipe is empty
		v.close()
		return nil
	}
	if v.gone, err = p.keeper.poller.add(fd, onlyErrors, func() { p.detach(v) }); err != nil {
		v.close()
		return err
	}
	p.viewers = append(slices.Clip(p.viewers), v) // never in place: a turn may be reading it
	return nil
}

func (p *process) detach(v *viewer) {
	p.mu.Lock()
	p.viewers = slices.DeleteFunc(slices.Clone(p.viewers), func(other *viewer) bool { return other == v })
	p.mu.Unlock()
	v.close()
}

// show reports whether the viewer is still there.
func (v *viewer) show(kind wire.FrameKind, data []byte) bool {
	_ = v.pipe.SetWriteDeadline(time.Now().Add(viewerTimeout)) // fails only if the write does too
	return wire.WriteFrame(v.pipe, kind, data) == nil
}

// close can be repeated.
func (v *viewer) close() {
	v.gone.cancel()
	_ = v.pipe.Close()
}
