package translate

import (
	"strings"

	"golang.org/x/sys/unix"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/signame"
)

// stopSignal returns the signal that stops a container: the request's, else the image's, else SIGTERM.
func stopSignal(requested runtimeapi.Signal, image string) (unix.Signal, error) {
	switch {
	case requested >= runtimeapi.Signal_SIGNAL_SIGRTMIN:
		return signame.FirstRealTime + unix.Signal(requested-runtimeapi.Signal_SIGNAL_SIGRTMIN), nil
	case requested != runtimeapi.Signal_SIGNAL_RUNTIME_DEFAULT:
		signal, _ := signame.Parse(strings.TrimPrefix(requested.String(), "SIGNAL_")) // A test holds that all are known.
		return signal, nil
	case image == "":
		return unix.SIGTERM, nil
	}
	if signal, ok := signame.Parse(image); ok && signal != 0 {
		return signal, nil
	}
	return 0, errkind.Invalid.Errorf("the image's stop signal %q does not exist", image)
}

// SignalStatus names a signal in CRI's enumeration, whose values are not signal numbers.
func SignalStatus(signal unix.Signal) runtimeapi.Signal {
	if signal >= signame.FirstRealTime {
		return runtimeapi.Signal_SIGNAL_SIGRTMIN + runtimeapi.Signal(signal-signame.FirstRealTime)
	}
	return runtimeapi.Signal(runtimeapi.Signal_value["SIGNAL_"+unix.SignalName(signal)])
}
