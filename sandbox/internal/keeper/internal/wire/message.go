// Package wire is what the daemon and the keeper have in common: their messages, the descriptors
// that travel with them, and the layout of the keeper's folder.
//
// A message is one packet of JSON. The keeper speaks first: a Hello, a State for each process that
// it knows, and Synced. From then on it answers requests, in any order, and sends a State at each
// exit. Every request can be repeated, which is how a client outlives a keeper.
//
// Hello, State, Synced and Upgrade must mean the same in every version, since they are how a new
// daemon replaces an old keeper.
package wire

import (
	"errors"
	"fmt"
	"os"
	"syscall"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// Version covers the messages, the records, and the handover from one keeper to the next.
const Version = 1

// Op says what a message is.
type Op string

// What the keeper sends.
const (
	Hello  Op = "hello"  // Version and Binary, or the Error that stops this keeper from working
	State  Op = "state"  // a Record; before Synced, with copies of its files if it is watched
	Synced Op = "synced" // all that the keeper knew has been sent
	Reply  Op = "reply"  // the outcome of the request with the same Seq
	Notice Op = "notice" // an Error for the daemon's log
)

// What the daemon asks.
const (
	Spawn      Op = "spawn"       // run Program with Socket as descriptor 3
	Watch      Op = "watch"       // look after the new child in Record, with its files
	Adopt      Op = "adopt"       // look after a Record that an earlier keeper left, with its files
	Wait       Op = "wait"        // reply with the Exit of PID
	ReopenLog  Op = "reopen-log"  // open the log of ID anew
	Attach     Op = "attach"      // copy the output of ID to Output, in frames
	CloseStdin Op = "close-stdin" // let go of the Stdin of ID
	Forget     Op = "forget"      // drop all that belongs to ID
	Upgrade    Op = "upgrade"     // become Program; only a failure is answered
)

// Message is a request, a reply or an event.
type Message struct {
	Op      Op      `json:"op"`
	Seq     uint64  `json:"seq,omitempty"`
	ID      string  `json:"id,omitempty"`
	PID     int     `json:"pid,omitempty"`
	Record  *Record `json:"record,omitempty"`
	Exit    *Exit   `json:"exit,omitempty"`
	Error   *Error  `json:"error,omitempty"`
	Version int     `json:"version,omitempty"`
	Binary  string  `json:"binary,omitempty"`

	// Files travel beside the text. The sender keeps its own; the receiver owns what it gets.
	Files Files `json:"-"`
}

// Error is an error that keeps its kind and its errno on the way to the other process.
type Error struct {
	Text  string        `json:"text"`
	Kind  errkind.Kind  `json:"kind,omitempty"`
	Errno syscall.Errno `json:"errno,omitempty"`
}

// NewError prepares err for sending. It returns nil for nil.
func NewError(err error) *Error {
	if err == nil {
		return nil
	}
	kind, _ := errors.AsType[errkind.Kind](err)
	errno, _ := errors.AsType[syscall.Errno](err)
	return &Error{Text: err.Error(), Kind: kind, Errno: errno}
}

func (e *Error) Error() string { return e.Text }

// Unwrap returns the kind and the errno, where there were any.
func (e *Error) Unwrap() []error {
	var causes []error
	if e.Kind != "" {
		causes = append(causes, e.Kind)
	}
	if e.Errno != 0 {
		causes = append(causes, e.Errno)
	}
	return causes
}

// Binary identifies the file that this process runs. An inode cannot be written to, or reused,
// while a process runs it, so equal answers from two live processes mean equal code.
func Binary() (string, error) {
	var st syscall.Stat_t
	if err := syscall.Stat(OwnProgram, &st); err != nil {
		return "", &os.PathError{Op: "stat", Path: OwnProgram, Err: err}
	}
	return fmt.Sprintf("%d:%d", st.Dev, st.Ino), nil
}

// OwnProgram reaches the running program even after its file has been replaced.
const OwnProgram = "/proc/self/exe"
