package layer

import (
	"context"
	"errors"
	"io"
	"sync"

	"github.com/opencontainers/go-digest"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

const (
	chunkSize = 256 << 10 // large enough to amortise a hand-over, small enough to stay in cache
	pipeDepth = 2         // chunks that wait between two stages
)

var chunks = sync.Pool{New: func() any { return new([chunkSize]byte) }}

type chunk struct {
	buf *[chunkSize]byte
	n   int
	err error // what follows these bytes
}

// A pipe reads its source on one goroutine and hashes it on another, ahead of its own reader.
type pipe struct {
	ctx     context.Context
	cancel  context.CancelFunc
	stages  sync.WaitGroup
	out     chan chunk
	current chunk
	offset  int

	want digest.Digest
	hash digest.Digester
}

func readAhead(ctx context.Context, source io.Reader, want digest.Digest) *pipe {
	p := &pipe{want: want, out: make(chan chunk, pipeDepth)}
	p.ctx, p.cancel = context.WithCancel(ctx)
	filled := p.out
	if want != "" {
		p.hash = want.Algorithm().Digester()
		filled = make(chan chunk, pipeDepth)
		p.stages.Go(func() { p.digest(filled) })
	}
	p.stages.Go(func() { p.fill(source, filled) })
	return p
}

func (p *pipe) fill(source io.Reader, to chan<- chunk) {
	defer close(to)
	for {
		c := chunk{buf: chunks.Get().(*[chunkSize]byte)}
		for c.n < chunkSize && c.err == nil {
			var n int
			n, c.err = source.Read(c.buf[c.n:])
			c.n += n
		}
		if !p.send(to, c) || c.err != nil {
			return
		}
	}
}

func (p *pipe) digest(from <-chan chunk) {
	defer close(p.out)
	for c := range from {
		p.hash.Hash().Write(c.buf[:c.n])
		if !p.send(p.out, c) {
			return
		}
	}
}

func (p *pipe) send(to chan<- chunk, c chunk) bool {
	if p.ctx.Err() != nil {
		return false
	}
	select {
	case to <- c:
		return true
	case <-p.ctx.Done():
		return false
	}
}

func (p *pipe) Read(b []byte) (int, error) {
	for p.offset == p.current.n {
		if p.current.err != nil {
			return 0, p.current.err
		}
		p.advance()
	}
	n := copy(b, p.current.buf[p.offset:p.current.n])
	p.offset += n
	return n, nil
}

func (p *pipe) advance() {
	if p.current.buf != nil {
		chunks.Put(p.current.buf)
	}
	p.current, p.offset = chunk{}, 0
	select {
	case p.current = <-p.out:
	case <-p.ctx.Done():
	}
	if p.current.buf == nil {
		p.current.err = context.Cause(p.ctx)
	}
}

// finish reads what is left, such as the padding of a tar stream, and checks the digest.
func (p *pipe) finish(what string) error {
	for p.current.err == nil {
		p.advance()
	}
	if !errors.Is(p.current.err, io.EOF) {
		return p.current.err
	}
	if p.hash != nil && p.hash.Digest() != p.want {
		return errkind.Invalid.Errorf("the %s has digest %s, not %s", what, p.hash.Digest(), p.want)
	}
	return nil
}

// stop returns once the source is no longer read.
func (p *pipe) stop() {
	p.cancel()
	p.stages.Wait()
}
