package wire

import (
	"path/filepath"
	"strings"
	"time"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// Record is what it takes to find a process again, and in the end how it exited.
type Record struct {
	ID        string `json:"id"`
	PID       int    `json:"pid"`
	StartTime uint64 `json:"startTime"`
	Boot      string `json:"boot"` // PID and StartTime mean nothing after a reboot
	Stdin     bool   `json:"stdin,omitempty"`
	StdinOnce bool   `json:"stdinOnce,omitempty"`
	LogPath   string `json:"logPath,omitempty"`
	OOMFile   string `json:"oomFile,omitempty"`
	Exit      *Exit  `json:"exit,omitempty"`
}

// Exit is how a process ended.
type Exit struct {
	// Code is the exit status, or 128 plus the signal that killed the process, or UnknownCode.
	Code int `json:"code"`
	// Unknown says that another process reaped it, and that the kernel did not keep the status.
	Unknown bool `json:"unknown,omitempty"`
	// OOMKills counts the processes of its cgroup that the OOM killer had ended by then.
	OOMKills uint64    `json:"oomKills,omitempty"`
	Time     time.Time `json:"time"`
}

// UnknownCode is the Code of an exit that could not be learned. It must not read as success.
const UnknownCode = 255

const maxID = 200 // leaves room for a suffix in a file's name

// CheckID refuses an ID that cannot be the first part of a file's name.
func CheckID(id string) error {
	odd := func(r rune) bool { return r <= ' ' || r > '~' || r == '/' }
	if id == "" || len(id) > maxID || strings.ContainsFunc(id, odd) {
		return errkind.Invalid.Errorf("process ID %.64q is not 1 to %d printable ASCII characters without a slash", id, maxID)
	}
	return nil
}

// Dir is the keeper's folder.
type Dir string

// RecordSuffix ends the name of each record's file.
const RecordSuffix = ".record"

// Record returns the path of a process's record.
func (d Dir) Record(id string) string { return filepath.Join(string(d), id+RecordSuffix) }

// FIFO returns the path of a process's Stdin, Stdout or Stderr.
func (d Dir) FIFO(id string, role Role) string {
	return filepath.Join(string(d), id+"."+string(role))
}
