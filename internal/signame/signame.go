// Package signame reads signals as people write them, in an image or on a command line.
package signame

import (
	"cmp"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// The real-time signals as programs see them: the C library keeps the kernel's first two.
const FirstRealTime, LastRealTime unix.Signal = 34, 64

// otherNames are those that [unix.SignalNum] does not know.
var otherNames = map[string]unix.Signal{
	"CLD": unix.SIGCHLD, "IOT": unix.SIGABRT, "POLL": unix.SIGIO, "RTMIN": FirstRealTime, "RTMAX": LastRealTime,
}

// Parse reads a number, which may be 0, or a name in either case, such as term, SIGKILL or RTMIN+3.
func Parse(text string) (_ unix.Signal, ok bool) {
	if number, ok := upTo(text, LastRealTime); ok {
		return number, true
	}
	name := strings.TrimPrefix(strings.ToUpper(text), "SIG")
	if digits, found := strings.CutPrefix(name, "RTMIN+"); found {
		offset, ok := upTo(digits, LastRealTime-FirstRealTime)
		return FirstRealTime + offset, ok
	}
	if digits, found := strings.CutPrefix(name, "RTMAX-"); found {
		offset, ok := upTo(digits, LastRealTime-FirstRealTime)
		return LastRealTime - offset, ok
	}
	signal := cmp.Or(unix.SignalNum("SIG"+name), otherNames[name])
	return signal, signal != 0
}

func upTo(digits string, highest unix.Signal) (_ unix.Signal, ok bool) {
	number, err := strconv.ParseUint(digits, 10, 8)
	return unix.Signal(number), err == nil && unix.Signal(number) <= highest
}
