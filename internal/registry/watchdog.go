package registry

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/url"
	"time"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

var errStalled = errors.New("stalled")

// A watchdog ends an exchange whose server is silent for too long. As the body of the response,
// it counts only the time inside Read, so a slow disk is never taken for a dead network.
type watchdog struct {
	caller context.Context
	ctx    context.Context
	cancel context.CancelCauseFunc
	timer  *time.Timer
	limit  time.Duration
	host   string
	body   io.ReadCloser
}

func newWatchdog(ctx context.Context, host string, limit time.Duration) *watchdog {
	w := &watchdog{caller: ctx, host: host, limit: limit}
	w.ctx, w.cancel = context.WithCancelCause(ctx)
	w.timer = time.AfterFunc(limit, func() { w.cancel(errStalled) })
	return w
}

func (w *watchdog) Read(p []byte) (int, error) {
	w.timer.Reset(w.limit)
	n, err := w.body.Read(p)
	w.timer.Stop()
	if err != nil && !errors.Is(err, io.EOF) {
		err = w.explain(err)
	}
	return n, err
}

func (w *watchdog) Close() error {
	defer w.end()
	return w.body.Close()
}

func (w *watchdog) end() {
	w.timer.Stop()
	w.cancel(nil)
}

// explain turns a failure of the network into a sentence about the host.
func (w *watchdog) explain(err error) error {
	if w.caller.Err() != nil {
		return context.Cause(w.caller)
	}
	if context.Cause(w.ctx) == errStalled { //nolint:errorlint // it is never wrapped
		return &transient{error: errkind.Unavailable.Errorf("%s sent nothing for %v", w.host, w.limit)}
	}
	host := w.host
	if e, ok := errors.AsType[*url.Error](err); ok {
		err = e.Err // the URL may be a signed one, which is a secret
		if u, _ := url.Parse(e.URL); u != nil && u.Host != "" {
			host = u.Host
		}
	}
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF // or a reader above would take it for the end of the blob
	}
	err = errkind.Unavailable.Errorf("the connection to %s failed: %w", host, err)
	dns, _ := errors.AsType[*net.DNSError](err)
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	if untrusted || dns != nil && dns.IsNotFound || speaksNoTLS(err) || errors.Is(err, errRedirects) {
		return err
	}
	return &transient{error: err}
}

// upload is the body of a request. Each part that the server takes is a sign of life.
type upload struct {
	io.Reader
	watchdog *watchdog
}

func (u upload) Read(p []byte) (int, error) {
	u.watchdog.timer.Reset(u.watchdog.limit)
	return u.Reader.Read(p)
}
