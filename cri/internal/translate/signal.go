package translate

import (
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// The real-time signals as programs see them: the C library keeps the kernel's first two.
const sigRTMin, sigRTMax unix.Signal = 34, 64

// stopSignal returns the signal that stops a container: the request's, else the image's, else SIGTERM.
func stopSignal(requested runtimeapi.Signal, image string) (unix.Signal, error) {
	switch {
	case requested >= runtimeapi.Signal_SIGNAL_SIGRTMIN:
		return sigRTMin + unix.Signal(requested-runtimeapi.Signal_SIGNAL_SIGRTMIN), nil
	case requested != runtimeapi.Signal_SIGNAL_RUNTIME_DEFAULT:
		return parseSignal(strings.TrimPrefix(requested.String(), "SIGNAL_")), nil
	case image == "":
		return unix.SIGTERM, nil
	}
	if signal := parseSignal(image); signal != 0 {
		return signal, nil
	}
	return 0, errkind.Invalid.Errorf("the image's stop signal %q does not exist", image)
}

// parseSignal reads a number or a name such as TERM, SIGTERM or SIGRTMIN+3. It returns 0 for anything else.
func parseSignal(text string) unix.Signal {
	within := func(base unix.Signal, offset string, lowest unix.Signal) unix.Signal {
		n, err := strconv.ParseInt(offset, 10, 8)
		if signal := base + unix.Signal(n); err == nil && signal >= lowest && signal <= sigRTMax {
			return signal
		}
		return 0
	}
	switch name := strings.TrimPrefix(strings.ToUpper(text), "SIG"); {
	case name == "RTMIN":
		return sigRTMin
	case name == "RTMAX":
		return sigRTMax
	case strings.HasPrefix(name, "RTMIN+"):
		return within(sigRTMin, name[len("RTMIN"):], sigRTMin)
	case strings.HasPrefix(name, "RTMAX-"):
		return within(sigRTMax, name[len("RTMAX"):], sigRTMin)
	case name == "CLD":
		return unix.SIGCHLD
	case name == "IOT":
		return unix.SIGABRT
	case name == "POLL":
		return unix.SIGIO
	default:
		return max(unix.SignalNum("SIG"+name), within(0, text, 1))
	}
}

// SignalStatus names a signal in CRI's enumeration, whose values are not signal numbers.
func SignalStatus(signal unix.Signal) runtimeapi.Signal {
	if signal >= sigRTMin {
		return runtimeapi.Signal_SIGNAL_SIGRTMIN + runtimeapi.Signal(signal-sigRTMin)
	}
	return runtimeapi.Signal(runtimeapi.Signal_value["SIGNAL_"+unix.SignalName(signal)])
}
