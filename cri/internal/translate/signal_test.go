package translate

import (
	"testing"

	"golang.org/x/sys/unix"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/signame"
)

func TestEverySignalOfTheAPIIsReportedAsItself(t *testing.T) {
	aliases := map[string]string{"SIGNAL_RUNTIME_DEFAULT": "SIGNAL_SIGTERM", "SIGNAL_SIGCLD": "SIGNAL_SIGCHLD", "SIGNAL_SIGIOT": "SIGNAL_SIGABRT", "SIGNAL_SIGPOLL": "SIGNAL_SIGIO"}
	for number, name := range runtimeapi.Signal_name {
		signal, err := stopSignal(runtimeapi.Signal(number), "")
		if alias, ok := aliases[name]; ok {
			name = alias
		}
		if err != nil || signal < 1 || signal > signame.LastRealTime || SignalStatus(signal).String() != name {
			t.Errorf("%s is signal %d (%v), which is reported as %s", name, signal, err, SignalStatus(signal))
		}
	}
}

func TestAnImagesStopSignal(t *testing.T) {
	for text, want := range map[string]unix.Signal{"SIGQUIT": 3, "winch": 28, "9": 9, "SIGRTMIN+3": 37, "RTMAX-1": 63} {
		if got, err := stopSignal(0, text); got != want {
			t.Errorf("%s is %d (%v), want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"0", "65", "-1", "SIG", "RTMIN+31", "RTMAX-31", "RTMIN+", "STOPP"} {
		_, err := stopSignal(0, text)
		refused(t, err, errkind.Invalid, text)
	}
}
